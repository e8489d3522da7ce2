#include "engine/agent/reclaimer.h"

#include "sparse/base/log.h"

namespace drover {

Reclaimer::Reclaimer(Replica& replica, Duration interval)
    : replica_{replica}, thread_{std::bind_front(&Reclaimer::run, this, interval)} {}

void Reclaimer::suspend() {
  is_suspended_ = true;
  const IoGate::Pause drained{gate_};
}

Result<void> Reclaimer::reclaim_while(const std::function<bool()>& may_go_on) {
  const IoGate::Pass pass{gate_};
  return replica_.reclaim([&] { return !is_suspended_ && may_go_on(); });
}

void Reclaimer::catch_up(Duration limit) {
  const Catalog catalog = replica_.catalog();
  const std::string& parent = catalog.volume.head_parent;
  if (is_suspended_ || parent.empty() || !catalog.layers.at(parent).record.removed || !replica_.flush())
    return;
  const Clock::time_point deadline = monotonic_now() + limit;
  log_if_failed(reclaim_while([deadline] { return monotonic_now() < deadline; }));
}

void Reclaimer::run(Duration interval, const std::stop_token& stop) {
  const LogScope scope{{.job = "reclaim"}};
  for (bool is_failing = false; sleep_until(monotonic_now() + interval, stop);) {
    const Result<void> outcome = reclaim_while([&stop] { return !stop.stop_requested(); });
    if (!std::exchange(is_failing, !outcome)) log_if_failed(outcome);
  }
}

}  // namespace drover
