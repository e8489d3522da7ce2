#include "manager/runner/version_negotiation.h"

#include "sparse/base/log.h"

namespace drover {
namespace {

// A manager that hangs for longer misses its veto, and then needs the upgrade before it serves again.
constexpr Duration kVetoTime = std::chrono::seconds{10};
constexpr Duration kProposalInterval = std::chrono::seconds{15};
constexpr Duration kNegotiationRetryPause = std::chrono::milliseconds{250};

class Negotiation {
 public:
  explicit Negotiation(ClusterState& state) : state_{state} {}

  // Gives when to look again, unless the records change before.
  Clock::time_point look_at(const Records& records) {
    const Revision proposal = records.version_of(kProposalKey);
    if (std::exchange(proposal_, proposal) != proposal) proposed_at_ = monotonic_now();
    if (records.proposed_version > state_.supported_version()) return veto(records);
    if (records.proposed_version > records.cluster_version) return adopt_if_due(records);
    return records.cluster_version < state_.supported_version() ? propose_if_due(records) : kNever;
  }

 private:
  // One commit at a time, since the records may change often before they show it.
  bool try_commit(const Records& records, std::map<std::string, std::optional<std::string>> writes) {
    if (monotonic_now() < next_try_) return false;
    next_try_ = monotonic_now() + kNegotiationRetryPause;
    return static_cast<bool>(
        state_.store().commit({{{kProposalKey, proposal_}},
                               std::move(writes),
                               {{kFormatKey, std::to_string(records.cluster_version)}}}));
  }

  Clock::time_point veto(const Records& records) {
    if (try_commit(records, {{kProposalKey, std::nullopt}}) && !std::exchange(has_vetoed_, true))
      log_info("the cluster version stays at {} until this manager is upgraded too", records.cluster_version);
    return next_try_;
  }

  Clock::time_point adopt_if_due(const Records& records) {
    const Clock::time_point due = proposed_at_ + (state_.store().is_shared() ? kVetoTime : Duration{});
    if (monotonic_now() < due) return due;
    if (try_commit(records,
                   {{kProposalKey, std::nullopt}, {kFormatKey, std::to_string(records.proposed_version)}}))
      log_info("the cluster version is now {}", records.proposed_version);
    return next_try_;
  }

  Clock::time_point propose_if_due(const Records& records) {
    if (monotonic_now() < next_proposal_) return next_proposal_;
    // One at a time, so that a manager in between does not hold back the step that it knows.
    if (try_commit(records, {{kProposalKey, std::to_string(records.cluster_version + 1)}}))
      next_proposal_ = monotonic_now() + kProposalInterval;
    return next_try_;
  }

  ClusterState& state_;
  Revision proposal_ = kAbsent;
  Clock::time_point proposed_at_;
  Clock::time_point next_proposal_;
  Clock::time_point next_try_;
  bool has_vetoed_ = false;
};

}  // namespace

void negotiate_cluster_version(ClusterState& state, const std::stop_token& stop) {
  const NestedStop ended{stop, state.outgrown()};
  Negotiation negotiation{state};
  for (ClusterState::View records = state.view(); !ended.token().stop_requested();)
    records = state.await_change(*records, negotiation.look_at(*records), ended.token());
}

}  // namespace drover
