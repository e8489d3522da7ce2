#include "manager/runner/reconciler.h"

#include "manager/runner/reconcile_loop.h"
#include "manager/runner/version_negotiation.h"
#include "manager/runner/wake_rules.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

// Everything is reconciled now and then, in case an event has been missed: in a large cluster less often.
constexpr std::size_t kResyncSeconds = 30;
constexpr std::size_t kMaxResyncsPerSecond = 200;
constexpr Duration kElectionRetryPause = std::chrono::milliseconds{250};

std::set<std::string> due_for_resync(const Records& records, std::size_t second) {
  std::set<std::string> ids =
      second % kResyncSeconds == 0 ? all_but_volumes_in(records) : std::set<std::string>{};
  const auto& volumes = records.volumes.untracked();
  const std::size_t round = std::max(kResyncSeconds, volumes.size() / kMaxResyncsPerSecond);
  for (std::size_t index = second % round; index < volumes.size(); index += round)
    ids.insert(volumes.nth(index).first);
  return ids;
}

}  // namespace

Reconciler::Reconciler(ClusterState& state, std::string name, Runtime& runtime, BackupCaller backups)
    : state_{state},
      name_{std::move(name)},
      runtime_{runtime},
      backups_{std::move(backups)},
      nodes_{runtime,
             [this](const std::string& node, const NodeView& before, const NodeView& after) {
               if (leads_) wake(affected_by_node(*state_.view(), node, before, after));
             }},
      follower_{std::bind_front(&Reconciler::follow_records, this)},
      negotiator_{std::bind_front(negotiate_cluster_version, std::ref(state))},
      candidate_{[this](const std::stop_token& stop) {
        stand_for_leader(NestedStop{stop, state_.outgrown()}.token());
      }} {}

void Reconciler::wake(const std::set<std::string>& ids) {
  for (const std::string& id : ids) queue_.wake(id);
}

void Reconciler::stand_for_leader(const std::stop_token& stop) {
  for (std::string complaint; !stop.stop_requested();) {
    const Result<std::unique_ptr<Leadership>> leadership = state_.store().lead(name_, stop);
    const Result<void> ready = leadership ? state_.catch_up() : leadership.error();
    if (ready) {
      lead(**leadership, NestedStop{stop, (*leadership)->lost()}.token());
      if (!stop.stop_requested()) log_warning("this manager no longer leads");
      continue;
    }
    if (!stop.stop_requested() &&
        std::exchange(complaint, ready.error().message()) != ready.error().message())
      log_warning("stand for leader: {}", complaint);
    std::ignore = sleep_until(monotonic_now() + kElectionRetryPause, stop);
  }
}

void Reconciler::lead(Leadership& leadership, const std::stop_token& stop) {
  if (state_.store().is_shared()) {
    log_info("this manager leads");
    // The last leader may have written what it had from newer reports.
    nodes_.start_afresh();
  }
  meter_.begin_term();
  ReconcileLoop loop{state_, nodes_, queue_, meter_, leadership, runtime_, backups_};
  leads_ = true;
  wake(everything_in(*state_.view()));
  loop.run(stop);
  leads_ = false;
}

void Reconciler::follow_records(const std::stop_token& stop) {
  ClusterState::View known = std::make_shared<Records>();
  std::size_t second = 0;
  for (Clock::time_point resync = monotonic_now(); !stop.stop_requested();) {
    const ClusterState::View now = state_.await_change(*known, resync, stop);
    nodes_.follow(known->nodes, now->nodes);
    if (leads_) {
      wake(affected_by_records(*known, *now));
    } else {
      now->volumes.for_each_change_since(known->volumes,
                                         [this](const std::string& id, const auto*, const auto* is) {
                                           if (is == nullptr) meter_.forget(id);
                                         });
    }
    if (monotonic_now() >= resync) {
      if (leads_) wake(due_for_resync(*now, ++second));
      resync = monotonic_now() + std::chrono::seconds{1};
    }
    known = now;
  }
}

}  // namespace drover
