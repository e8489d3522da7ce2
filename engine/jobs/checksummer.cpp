#include "engine/jobs/checksummer.h"

#include "engine/layer/layer_scan.h"
#include "engine/replica/upgrade.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"

namespace drover {

Checksummer::Pause::Pause(Checksummer& checksummer) : checksummer_{checksummer} {
  MutexLock lock{checksummer_.mutex_};
  ++checksummer_.pauses_;
  checksummer_.interrupt_.request_stop();
  checksummer_.changed_.wait(lock, [this]() REQUIRES(checksummer_.mutex_) { return !checksummer_.working_; });
}

Checksummer::Pause::~Pause() {
  const MutexLock lock{checksummer_.mutex_};
  --checksummer_.pauses_;
  checksummer_.changed_.notify_all();
}

Checksummer::Checksummer(Replica& replica)
    : replica_{replica},
      job_{"checksum", replica.signals().changes,
           [this](Job& /*job*/, const std::stop_token& stop) { return run(stop); }} {}

void Checksummer::wake() {
  const MutexLock lock{mutex_};
  has_work_ = true;
  changed_.notify_all();
}

Result<void> Checksummer::run(const std::stop_token& stop) {
  MutexLock lock{mutex_};
  while (changed_.wait(lock, stop, [this]() REQUIRES(mutex_) { return has_work_ && pauses_ == 0; }) &&
         !stop.stop_requested()) {
    has_work_ = false;
    working_ = true;
    interrupt_ = {};
    const NestedStop until{stop, interrupt_.get_token()};
    lock.unlock();
    const Result<void> outcome = complete_all(until.token());
    lock.lock();
    working_ = false;
    has_work_ |= until.token().stop_requested() && !outcome;
    if (!outcome && !has_work_) log_warning("take checksums: {}", outcome.error().message());
    changed_.notify_all();
  }
  return cancelled();
}

Result<void> Checksummer::complete_all(const std::stop_token& stop) {
  Result<void> outcome = complete_head_sums(replica_.io, stop);
  for (const std::string& name : TRY(replica_.reader.layers_lacking_sums())) {
    const auto layer = replica_.reader.open_layer(name);
    if (!layer && layer.error().code() == ErrorCode::kNotFound) continue;
    // One bad layer must not leave the others unguarded.
    if (auto completed = layer ? complete_sums(**layer, stop) : layer.error(); !completed)
      outcome = completed;
    if (stop.stop_requested()) return cancelled();
  }
  return outcome;
}

}  // namespace drover
