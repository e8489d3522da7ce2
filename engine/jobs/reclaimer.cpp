#include "engine/jobs/reclaimer.h"

#include "sparse/base/backoff.h"
#include "sparse/base/log.h"

namespace drover {

Reclaimer::Reclaimer(Replica& replica, Duration interval)
    : replica_{replica},
      job_{"reclaim", replica.signals().changes,
           [this, interval](Job& /*job*/, const std::stop_token& stop) { return run(interval, stop); }} {}

void Reclaimer::suspend() {
  is_suspended_ = true;
  gate_.drain();
}

void Reclaimer::resume() {
  is_suspended_ = false;
  replica_.signals().activity.notify();
}

Result<void> Reclaimer::reclaim_while(const std::function<bool()>& may_go_on) {
  const IoGate::Pass pass{gate_};
  return replica_.reclaim.run([&] { return !is_suspended_ && may_go_on(); });
}

void Reclaimer::catch_up(Duration limit) {
  const Catalog catalog = replica_.catalog();
  const std::string& parent = catalog.volume.head_parent;
  if (is_suspended_ || parent.empty() || !catalog.layers.at(parent).record.removed || !replica_.io.flush())
    return;
  const Clock::time_point deadline = monotonic_now() + limit;
  log_if_failed(reclaim_while([deadline] { return monotonic_now() < deadline; }));
}

Result<void> Reclaimer::run(Duration interval, const std::stop_token& stop) {
  ChangeSignal& activity = replica_.signals().activity;
  Backoff backoff{{interval, 30 * interval}};
  for (bool is_failing = false; sleep_until(monotonic_now() + interval, stop);) {
    const std::uint64_t seen = activity.version();
    const Result<void> outcome = reclaim_while([&stop] { return !stop.stop_requested(); });
    if (!std::exchange(is_failing, !outcome)) log_if_failed(outcome);
    const bool may_succeed_later = is_failing || replica_.reclaim.has_met_shared_layer();
    if (activity.wait(seen, stop, may_succeed_later ? monotonic_now() + backoff.next_delay() : kNever))
      backoff.reset();
  }
  return cancelled();
}

}  // namespace drover
