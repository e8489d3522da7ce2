#include "engine/controller/volume_checks.h"

#include <set>

#include "engine/rpc/job_status.h"
#include "sparse/base/backoff.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// For replicas of the first release, which do not push the end of a hash.
constexpr BackoffPolicy kHashStatusBackoff{std::chrono::milliseconds{20}, std::chrono::seconds{1}};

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

Result<void> VolumeChecks::hash(const v1::SnapshotName& snapshot) {
  TRY(check_snapshot_name(snapshot.name()));
  TRY(volume_.healthy_set());
  return volume_.tell_all(
      [&](const ReplicaLink& member) { return member.client().hash(order_to(member, snapshot)); });
}

Result<void> VolumeChecks::cancel_hash(const v1::SnapshotName& snapshot) {
  TRY(volume_.healthy_set());
  return volume_.tell_all(
      [&](const ReplicaLink& member) { return member.client().cancel_hash(order_to(member, snapshot)); });
}

Result<v1::StatusByReplica> VolumeChecks::hash_status(const v1::SnapshotName& snapshot) {
  return volume_.ask_all(
      [&](const ReplicaLink& member) { return member.client().hash_status(order_to(member, snapshot)); });
}

Result<std::vector<Outcome<Result<std::string>>>> VolumeChecks::digests_of(const std::string& snapshot,
                                                                           const std::stop_token& stop) {
  v1::SnapshotName name;
  name.set_name(snapshot);
  TRY(hash(name));
  return on_each(volume_.replicas.active()->members, [&](const ReplicaLink& member) -> Result<std::string> {
    for (Backoff backoff{kHashStatusBackoff};;) {
      const std::uint64_t seen = volume_.changes.version();
      const v1::JobStatus status = TRY(member.client().hash_status(order_to(member, name)));
      if (!status.checksum().empty() && status.state() != kJobInProgress) return status.checksum();
      if (status.state() != kJobInProgress) return Error{ErrorCode::kCorrupt, status.error()};
      volume_.changes.wait(seen, stop, monotonic_now() + backoff.next_delay());
      if (stop.stop_requested()) return cancelled();
    }
  });
}

// A block that was damaged before its checksum was taken shows only beside the other replicas.
Result<void> VolumeChecks::compare_snapshots(v1::ScrubReportByReplica& reports, const std::stop_token& stop) {
  const v1::ReplicaInfo info = TRY(volume_.member_info());
  for (const std::string& snapshot : snapshots_in_doubt(info, reports)) {
    const auto digests = TRY(digests_of(snapshot, stop));
    const auto has_majority = [&digests](const Outcome<Result<std::string>>& one) {
      const auto agrees = [&one](const Outcome<Result<std::string>>& other) {
        return one.result && other.result && *one.result == *other.result;
      };
      return 2 * std::ranges::count_if(digests, agrees) > std::ssize(digests);
    };
    for (const Outcome<Result<std::string>>& each : digests) {
      v1::ScrubReport& report = (*reports.mutable_replicas())[each.link->url()];
      if (has_majority(each) || !report.error().empty()) continue;
      const Error differs =
          fail(ErrorCode::kCorrupt, "snapshot {} differs from the other replicas'", quote(snapshot));
      if (std::ranges::none_of(digests, has_majority)) {
        report.set_error(differs.message() + ", and no majority tells which is right");
        continue;
      }
      const Result<void> rebuilt = rebuilds_.rebuild_member(each.link, differs, stop);
      report.set_rebuilt(static_cast<bool>(rebuilt));
      if (!rebuilt) report.set_error(printable(rebuilt.error().message()));
    }
  }
  return {};
}

}  // namespace drover
