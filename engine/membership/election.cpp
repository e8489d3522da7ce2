#include "engine/membership/election.h"

#include <algorithm>
#include <map>
#include <optional>

#include "sparse/base/text.h"

namespace drover {
namespace {

bool is_bound(const ReplicaStatus& info) { return !info.membership.volume_id.empty(); }
bool contains(const ReplicaIds& ids, const std::string& id) {
  return std::ranges::find(ids, id) != ids.end();
}

class ElectionCounter {
 public:
  ElectionCounter(const std::vector<Candidate>& candidates, const ElectionRules& rules)
      : candidates_{candidates},
        rules_{rules},
        election_{.roles = std::vector<RoleAssignment>(candidates.size())} {}

  Result<Election> run() {
    TRY(refuse_duplicates(&ReplicaStatus::instance_id, "are the same replica"));
    TRY(choose_volume());
    for (std::size_t index = 0; index < candidates_.size(); ++index) {
      if (const auto reason = why_not_ours(candidates_[index])) {
        election_.roles[index].reason = *reason;
      } else {
        ours_.push_back(index);
      }
    }
    const auto is_recent = [this](std::size_t index) {
      return info(index).membership.epoch >= rules_.least_epoch;
    };
    if (rules_.least_epoch > 0 && std::ranges::none_of(ours_, is_recent))
      return failure_unless_more_come(
          fmt::format("all reachable replicas are stale (epoch below {})", rules_.least_epoch));
    TRY(election_.volume_id.empty() ? assign_for_first_start() : assign_by_records());
    return election_;
  }

 private:
  const ReplicaStatus& info(std::size_t index) const { return *candidates_[index].info; }
  std::string url(std::size_t index) const { return replica_url(candidates_[index].address); }

  bool has_our_name(const ReplicaStatus& replica) const {
    const std::string& name = replica.membership.volume_name;
    return is_bound(replica) && (name == rules_.volume_name || name == rules_.former_name);
  }

  // Ends the election, with what is known of each replica that does not count.
  Error failure(ErrorCode code, std::string message) const {
    for (std::size_t index = 0; index < candidates_.size(); ++index) {
      const std::string& reason = election_.roles[index].reason;
      if (!reason.empty()) message += fmt::format("; {}: {}", url(index), reason);
    }
    return {code, message};
  }

  Error failure_unless_more_come(const std::string& message) const {
    const bool all_came =
        std::ranges::all_of(candidates_, [](const Candidate& each) { return static_cast<bool>(each.info); });
    return failure(all_came ? ErrorCode::kRefused : ErrorCode::kUnavailable, message);
  }

  Result<void> refuse_duplicates(std::string ReplicaStatus::* key, const char* what,
                                 bool bound_only = false) const {
    std::map<std::string, std::size_t> seen;
    for (std::size_t index = 0; index < candidates_.size(); ++index) {
      if (!candidates_[index].info || (bound_only && !is_bound(info(index)))) continue;
      const auto [earlier, is_new] = seen.emplace(info(index).*key, index);
      if (!is_new) return fail(ErrorCode::kRefused, "{} and {} {}", url(earlier->second), url(index), what);
    }
    return {};
  }

  Result<void> choose_volume() {
    election_.volume_id = rules_.volume_id;
    if (!rules_.volume_id.empty()) return {};
    std::map<std::string, std::size_t> counts;
    for (const Candidate& candidate : candidates_) {
      if (candidate.info && has_our_name(*candidate.info)) ++counts[candidate.info->membership.volume_id];
    }
    for (const auto& [id, count] : counts) {
      if (counts.size() == 1 || 2 * count > candidates_.size()) election_.volume_id = id;
    }
    if (counts.empty() || !election_.volume_id.empty()) return {};
    return fail(ErrorCode::kRefused, "the replicas belong to different volumes that are each named {}",
                quote(rules_.volume_name));
  }

  std::optional<std::string> why_not_ours(const Candidate& candidate) const {
    if (!candidate.info) return candidate.info.error().message();
    const MembershipRecord& record = candidate.info->membership;
    // Under another name it is from before a renaming, or else it has been made a volume of its own since.
    const auto is_newer_of_ours = [&](const Candidate& other) {
      return other.info && has_our_name(*other.info) &&
             other.info->membership.volume_id == election_.volume_id &&
             other.info->membership.version() >= candidate.info->membership.version();
    };
    if (record.volume_id.empty() ||
        (record.volume_id == election_.volume_id && std::ranges::any_of(candidates_, is_newer_of_ours)))
      return std::nullopt;
    return fmt::format("it belongs to another volume, {}", quote(record.volume_name));
  }

  Result<void> assign_for_first_start() {
    // The one that is missing may be the one with the data.
    if (ours_.empty() || (ours_.size() < candidates_.size() && !rules_.salvage)) {
      return failure_unless_more_come(
          "a volume's first start needs all of its replicas, and --rename-from takes over another's");
    }
    const auto filled =
        std::ranges::find_if(ours_, [this](std::size_t index) { return !is_blank(info(index)); });
    if (filled == ours_.end() && ours_.size() < candidates_.size())
      return failure_unless_more_come("there is nothing to salvage: the reachable replicas are empty");
    const std::size_t leader = election_.leader = filled == ours_.end() ? ours_.front() : *filled;
    for (const std::size_t index : ours_) {
      const bool is_empty = is_blank(info(index));
      if (is_empty && filled != ours_.end()) {
        election_.roles[index] = {ReplicaRole::kToRebuild, "it is empty"};
        continue;
      }
      if (info(index).size != info(leader).size ||
          info(index).backing_digest != info(leader).backing_digest) {
        return fail(ErrorCode::kRefused, "{} and {} differ in size or in backing file", url(leader),
                    url(index));
      }
      const bool is_unproven = index != leader && !is_empty && candidates_[index].digest.empty();
      if (is_unproven || candidates_[index].digest != candidates_[leader].digest ||
          info(index).snapshot_names != info(leader).snapshot_names) {
        return fail(ErrorCode::kRefused,
                    "{} and {} hold different data; start with the one to keep, and bring the other in with "
                    "`add-replica --force`",
                    url(leader), url(index));
      }
      // Equal heads on top of snapshots say nothing of those.
      const bool is_alike =
          index == leader || (info(index).layer_count == 1 && info(leader).layer_count == 1);
      election_.roles[index] =
          is_alike ? RoleAssignment{ReplicaRole::kMember}
                   : RoleAssignment{ReplicaRole::kToRebuild, "its snapshots are not compared yet"};
      if (is_alike) election_.ranking.push_back(index);
    }
    return {};
  }

  Result<void> assign_by_records() {
    TRY(refuse_duplicates(&ReplicaStatus::replica_id,
                          "are copies of one replica's directory; list only the original", true));
    const auto newest = std::ranges::max_element(
        ours_, {}, [this](std::size_t index) { return info(index).membership.version(); });
    if (newest == ours_.end() || info(*newest).membership.sets.empty())
      return failure_unless_more_come("no replica of the volume answers");
    election_.earlier_sets = info(*newest).membership.sets;
    election_.claim = info(*newest).membership.claim;

    std::vector<std::size_t> current = take_votes();
    if (!rules_.salvage) TRY(check_quorum());
    if (rules_.salvage && current.empty()) {
      std::ranges::copy_if(ours_, std::back_inserter(current),
                           [this](std::size_t index) { return is_bound(info(index)) && can_serve(index); });
    }
    if (current.empty())
      return failure_unless_more_come("no reachable replica is known to hold the newest data");
    assign_members(current);
    return {};
  }

  bool can_serve(std::size_t index) const { return !info(index).rebuilding && info(index).failure.empty(); }

  // Returns those that hold every flushed write.
  std::vector<std::size_t> take_votes() {
    std::vector<std::size_t> current;
    for (const std::size_t index : ours_) {
      const ReplicaStatus& replica = info(index);
      RoleAssignment& assignment = election_.roles[index] = {
          ReplicaRole::kToRebuild, replica.rebuilding ? replica.incomplete_reason : "it is stale"};
      assignment.votes = std::ranges::any_of(
          election_.earlier_sets, [&](const ReplicaIds& set) { return contains(set, replica.replica_id); });
      if (!replica.failure.empty()) {
        assignment = {ReplicaRole::kLeftOut, replica.failure, assignment.votes};
      } else if (contains(election_.earlier_sets.front(), replica.replica_id) && can_serve(index)) {
        assignment.reason.clear();
        current.push_back(index);
      } else if (!is_bound(replica)) {
        assignment = is_blank(replica)
                         ? RoleAssignment{ReplicaRole::kToRebuild, "it is empty"}
                         : RoleAssignment{ReplicaRole::kLeftOut,
                                          "it holds other data, which `add-replica --force` would replace"};
      }
    }
    return current;
  }

  // A removal is recorded on at least half of a set, so more than half of it cannot all have missed one.
  Result<void> check_quorum() const {
    for (const ReplicaIds& set : election_.earlier_sets) {
      const auto is_present = [&](const std::string& id) {
        return std::ranges::any_of(ours_, [&](std::size_t index) { return info(index).replica_id == id; });
      };
      const auto present = static_cast<std::size_t>(std::ranges::count_if(set, is_present));
      if (2 * present > set.size()) continue;
      return failure_unless_more_come(
          fmt::format("only {} of the {} replicas that last served the volume are reachable, which is no "
                      "quorum, so these may be "
                      "stale; if the others are lost for good, run `drover volume salvage`, or without a "
                      "manager start the controller with --salvage",
                      present, set.size()));
    }
    return {};
  }

  void assign_members(std::vector<std::size_t> current) {
    const auto is_usable = [this](std::size_t index) { return info(index).incomplete_reason.empty(); };
    const bool are_members = contains(election_.earlier_sets.front(), info(current.front()).replica_id);
    const bool are_numbered =
        std::ranges::all_of(current, [this](std::size_t index) { return info(index).has_flush_numbers(); });
    const auto merit = [&](std::size_t index) {
      const ReplicaStatus& replica = info(index);
      const auto newest_flush =
          are_numbered ? std::tuple{is_usable(index), replica.has_flushed_since_start, replica.flush_number}
                       : std::tuple{false, false, std::uint64_t{0}};
      // In a salvage, numbers from different histories say less than the records do.
      return std::tuple{rules_.trusted_instances.contains(replica.instance_id),
                        are_members ? MembershipRecord{}.version() : replica.membership.version(),
                        newest_flush, replica.membership.version(), is_usable(index),
                        // Any rebuild is from it, and one with a whole base may have the only one.
                        !replica.lacks_base_data, !replica.damage_seen, election_.roles[index].votes,
                        election_.roles.size() - index};
    };
    std::ranges::sort(current, std::greater{}, merit);
    const ReplicaStatus& leader = info(election_.leader = current.front());
    // No client writes beside a clone, so one that has ended nowhere has left them alike.
    const bool is_any_usable = std::ranges::any_of(current, is_usable);
    for (const std::size_t index : current) {
      const bool is_alike = !(leader.membership.in_use && is_any_usable) &&
                            info(index).membership.version() == leader.membership.version() &&
                            (!are_numbered || !is_any_usable ||
                             (info(index).flush_number == leader.flush_number &&
                              !info(index).has_unsettled_blocks && !leader.has_unsettled_blocks));
      const bool can_resync = are_numbered && is_usable(index);
      RoleAssignment& assignment = election_.roles[index];
      if (index != election_.leader && !(are_members && (is_alike || can_resync))) {
        assignment.reason = "it may differ after an unclean stop";
        continue;
      }
      assignment = {ReplicaRole::kMember, "", assignment.votes};
      election_.ranking.push_back(index);
      election_.needs_resync |= index != election_.leader && !is_alike;
    }
  }

  const std::vector<Candidate>& candidates_;
  const ElectionRules& rules_;
  Election election_;
  std::vector<std::size_t> ours_;  // Those that answer, and belong to no other volume.
};

}  // namespace

bool is_blank(const ReplicaStatus& info) {
  return info.layer_count == 1 && info.head_is_empty && info.incomplete_reason.empty();
}

bool needs_digests(const std::vector<Candidate>& candidates) {
  const auto is_new = [](const Candidate& each) { return each.info && !is_bound(*each.info); };
  const auto brings_content = [](const Candidate& each) { return !is_blank(*each.info); };
  return std::ranges::none_of(candidates,
                              [](const Candidate& each) { return each.info && is_bound(*each.info); }) &&
         std::ranges::count_if(
             candidates, [&](const Candidate& each) { return is_new(each) && brings_content(each); }) > 1;
}

Result<Election> elect(const std::vector<Candidate>& candidates, const ElectionRules& rules) {
  return ElectionCounter{candidates, rules}.run();
}

}  // namespace drover
