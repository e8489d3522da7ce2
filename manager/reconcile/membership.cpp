// Which replicas hold the newest data, as the controller tells it, and which the controller should list.

#include "manager/reconcile/pass.h"

namespace drover {
namespace {

// Long enough for replicas that have crashed to be restarted.
constexpr Duration kSelfHealingTime = std::chrono::seconds{3};
constexpr Duration kRestartTime = std::chrono::seconds{30};

bool is_where_listed(const record::Replica& replica) { return replica.address() == replica.listed_address(); }

// Each of a faulted controller's last members has every write, so any of them may go on alone, once the
// record says that the others are stale.
void revive(VolumePass& pass) {
  if (!pass.has_passed(pass.volume.status.controller().troubled_since(), kSelfHealingTime)) return;
  const auto is_available = [&pass](const record::Replica& each) {
    return each.current() && pass.is_running(each);
  };
  const auto is_reachable = [&](const record::Replica& each) {
    return is_available(each) && is_where_listed(each);
  };
  auto& replicas = *pass.volume.status.mutable_replicas();
  const auto reachable = std::ranges::count_if(replicas, is_reachable);
  // The available ones may have come back on other ports.
  if ((reachable == 0 && std::ranges::any_of(replicas, is_available)) || is_salvaging(pass.volume))
    return pass.drop_controller();
  // They run, but hang or have had a disk error; or clients hold on to writes that were lost.
  if (reachable > 0 && pass.has_passed(pass.volume.status.controller().troubled_since(), kRestartTime)) {
    for (const record::Replica& each : replicas) {
      if (is_reachable(each))
        pass.tell_agent(each.node(), {StepKind::kStopInstance, each.name()}, StopProcess{each.name()});
    }
    return pass.drop_controller();
  }
  if (reachable == 0 || reachable == std::ranges::count_if(replicas, &record::Replica::current)) return;
  v1::ReplicaAddresses kept;
  for (record::Replica& replica : replicas) {
    replica.set_current(is_reachable(replica));
    if (replica.current()) kept.add_addresses(replica.address());
  }
  pass.tell_controller({StepKind::kForceQuorum}, kept);
}

bool should_stay_listed(const record::Replica& replica, const v1::ReplicaState& state) {
  if (replica.removing() || !is_where_listed(replica)) return false;
  return state.mode() != v1::ReplicaState::WO || is_rebuilding(replica);
}

}  // namespace

void observe_membership(VolumePass& pass) {
  if (pass.report == nullptr) return;
  for (record::Replica& replica : *pass.volume.status.mutable_replicas()) {
    const v1::ReplicaState* state = pass.listing_of(replica);
    replica.set_current(state != nullptr && state->current());
    if (state == nullptr && !is_rebuilding(replica)) replica.clear_listed_address();
    if (state != nullptr && state->mode() == v1::ReplicaState::RW && !pass.is_missing(replica)) {
      replica.clear_failed_at();
      replica.clear_rebuild();
      replica.clear_reason();
      if (replica.has_backoff() && pass.has_passed(replica.backoff().at(), kTimeout)) replica.clear_backoff();
    } else if (replica.joined() && !is_rebuilding(replica)) {
      if (!replica.has_failed_at()) *replica.mutable_failed_at() = pass.now();
      if (!is_given(replica.reason()))
        set_reason(replica, state == nullptr ? because(Reason::REPLICA_STALE) : peer_error(state->reason()));
    }
  }
}

void drive_membership(VolumePass& pass) {
  if (pass.report == nullptr) return;
  if (!pass.is_serving()) return revive(pass);
  for (const v1::ReplicaState& state : pass.report->info().replicas()) {
    const auto& replicas = pass.volume.replicas();
    const auto listed = std::ranges::find_if(
        replicas, [&](const record::Replica& each) { return pass.listing_of(each) == &state; });
    if (listed != replicas.end() && should_stay_listed(*listed, state)) continue;
    v1::ReplicaAddress request;
    request.set_address(state.address());
    pass.tell_controller({StepKind::kRemoveMember, state.address()}, request);
  }
}

}  // namespace drover
