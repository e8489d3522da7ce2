// Proving a volume's content: hashes and scrubs.

#include "engine/controller/controller.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kHashCheckInterval = std::chrono::milliseconds{20};

// Layers may differ where the content does not, as when a purge has come further on one replica.
std::set<std::string> snapshots_in_doubt(const v1::ReplicaInfo& info,
                                         const v1::ScrubReportByReplica& reports) {
  std::set<std::string> doubted;
  for (const v1::LayerInfo& layer : info.layers()) {
    std::set<std::uint64_t> digests;
    for (const auto& [url, report] : reports.replicas()) {
      if (report.layer_digests().contains(layer.name()))
        digests.insert(report.layer_digests().at(layer.name()));
    }
    if (digests.size() < 2) continue;
    // A removed layer shows through the nearest snapshots above it.
    for (std::vector<const v1::LayerInfo*> open{&layer}; !open.empty();) {
      const v1::LayerInfo* next = open.back();
      open.pop_back();
      if (!next->removed() && next->name() != kHeadName) doubted.insert(next->name());
      for (const v1::LayerInfo& child : info.layers()) {
        if (next->removed() && child.parent() == next->name()) open.push_back(&child);
      }
    }
  }
  return doubted;
}

v1::SnapshotOrder order_to(const ReplicaLink& member, const v1::SnapshotName& snapshot) {
  v1::SnapshotOrder order;
  order.set_snapshot_name(snapshot.name());
  return member.addressed(order);
}

}  // namespace

Result<void> Controller::hash(const v1::SnapshotName& snapshot) {
  TRY(check_snapshot_name(snapshot.name()));
  TRY(healthy_roster());
  return tell_all(
      [&](const ReplicaLink& member) { return member.client().hash(order_to(member, snapshot)); });
}

Result<void> Controller::cancel_hash(const v1::SnapshotName& snapshot) {
  TRY(healthy_roster());
  return tell_all(
      [&](const ReplicaLink& member) { return member.client().cancel_hash(order_to(member, snapshot)); });
}

Result<v1::StatusByReplica> Controller::hash_status(const v1::SnapshotName& snapshot) {
  return ask_all(
      [&](const ReplicaLink& member) { return member.client().hash_status(order_to(member, snapshot)); });
}

Result<v1::ScrubReport> Controller::scrub_member(const ReplicaLink& member, const std::stop_token& stop) {
  v1::ScrubRequest request;
  for (const auto roster = replicas_.roster(); const Link& other : roster->members) {
    if (other.get() != &member) *request.add_peers() = other->as_peer();
  }
  return member.client(stop).scrub(member.addressed(request));
}

Result<v1::ScrubReportByReplica> Controller::scrub(const std::stop_token& stop) {
  const auto run = [&](const ReplicaLink& member) { return scrub_member(member, stop); };
  v1::ScrubReportByReplica reports;
  for (const auto& [link, result] : on_each<v1::ScrubReport>(TRY(healthy_roster())->members, run)) {
    v1::ScrubReport& report = (*reports.mutable_replicas())[link->url()];
    result ? void(report = *result) : report.set_error(printable(result.error().message()));
  }
  TRY(compare_members(reports, stop));
  return reports;
}

Result<std::vector<Outcome<std::string>>> Controller::digests_of(const std::string& snapshot,
                                                                 const std::stop_token& stop) {
  v1::SnapshotName name;
  name.set_name(snapshot);
  TRY(hash(name));
  return on_each<std::string>(
      replicas_.roster()->members, [&](const ReplicaLink& member) -> Result<std::string> {
        while (true) {
          const v1::JobStatus status = TRY(member.client().hash_status(order_to(member, name)));
          if (!status.checksum().empty() && status.state() != kJobInProgress) return status.checksum();
          if (status.state() != kJobInProgress) return Error{ErrorCode::kCorrupt, status.error()};
          TRY(sleep_until(monotonic_now() + kHashCheckInterval, stop));
        }
      });
}

// A block that was damaged before its checksum was taken shows only beside the other replicas.
Result<void> Controller::compare_members(v1::ScrubReportByReplica& reports, const std::stop_token& stop) {
  const v1::ReplicaInfo info = TRY(member_info());
  for (const std::string& snapshot : snapshots_in_doubt(info, reports)) {
    const auto digests = TRY(digests_of(snapshot, stop));
    const auto has_majority = [&digests](const Outcome<std::string>& one) {
      const auto agrees = [&one](const Outcome<std::string>& other) {
        return one.result && other.result && *one.result == *other.result;
      };
      return 2 * std::ranges::count_if(digests, agrees) > std::ssize(digests);
    };
    for (const Outcome<std::string>& each : digests) {
      v1::ScrubReport& report = (*reports.mutable_replicas())[each.link->url()];
      if (has_majority(each) || !report.error().empty()) continue;
      const Error differs =
          fail(ErrorCode::kCorrupt, "snapshot {} differs from the other replicas'", quote(snapshot));
      if (std::ranges::none_of(digests, has_majority)) {
        report.set_error(differs.message() + ", and no majority tells which is right");
        continue;
      }
      TRY(replicas_.drop({{each.link, differs}}));
      v1::ReplicaAddRequest again;
      again.set_address(each.link->url());
      const Result<void> rebuilt = add_replica(again, stop);
      report.set_rebuilt(static_cast<bool>(rebuilt));
      if (!rebuilt) report.set_error(printable(rebuilt.error().while_doing(differs.message()).message()));
    }
  }
  return {};
}

void Controller::check_members() {
  for (const auto roster = replicas_.roster(); const Link& member : roster->members) {
    const auto info = member->client(closing_.get_token()).get();
    if (!info) continue;
    // Otherwise only the next write would show it. An only member can still be read.
    if (!info->failure().empty() && replicas_.roster()->members.size() > 1) {
      log_if_failed(replicas_.drop({{member, Error{ErrorCode::kIo, info->failure()}}}));
      continue;
    }
    if (!info->damage_seen() || (scrub_ && scrub_->is_running())) continue;
    log_warning("the replica {} has found damage; scrubbing it", member->url());
    scrub_ = std::make_unique<Job>([this, member](Job& /*job*/, const std::stop_token& stop) -> Result<void> {
      const LogScope scope{{.job = "scrub"}};
      const v1::ScrubReport report = TRY(scrub_member(*member, stop));
      log_warning("scrubbed {}: {} of {} damaged blocks are repaired", member->url(),
                  report.repaired_blocks(), report.damaged_blocks());
      return {};
    });
  }
}

}  // namespace drover
