#include "engine/agent/clone_job.h"

#include <future>

#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"
#include "sparse/protocol/receiver.h"
#include "sparse/transfer/pipeline.h"

namespace drover {
namespace {

// Longhorn maps every sector of the volume before it sends one.
constexpr Duration kLonghornOpeningTimeout = std::chrono::minutes{10};
// From the sender's last request to the end of its VolumeExport call.
constexpr Duration kVerdictTimeout = std::chrono::seconds{30};
constexpr Duration kExportLinger = std::chrono::seconds{1};

Result<void> await_verdict(const std::shared_future<Result<void>>& exported) {
  if (exported.wait_for(kVerdictTimeout) == std::future_status::ready) return exported.get();
  return fail(ErrorCode::kUnavailable, "timed out: the source never said whether its export succeeded");
}

}  // namespace

CloneJob::CloneJob(Replica& replica, Parts parts)
    : thread_{[this, &replica, moved = std::move(parts)](const std::stop_token& stop) mutable {
        run(replica, std::move(moved), stop);
      }} {}

bool CloneJob::has_ended() {
  const std::scoped_lock lock{mutex_};
  return ended_;
}

Progress CloneJob::progress() {
  const std::scoped_lock lock{mutex_};
  return progress_;
}

Result<void> CloneJob::wait(const std::stop_token& stop) {
  std::unique_lock lock{mutex_};
  if (!changed_.wait(lock, stop, [this] { return ended_; })) return cancelled();
  return outcome_;
}

void CloneJob::run(Replica& replica, Parts parts, const std::stop_token& stop) {
  const std::string action = fmt::format("clone snapshot {} from {}", quote(parts.source.plan.snapshot.name),
                                         parts.source.plan.from_address);
  log_info("{}: started", action);
  Result<void> outcome = transfer(std::move(parts), stop);
  if (!outcome) replica.fail_clone(outcome.error());
  log_info("{}: {}", action, outcome ? "complete" : outcome.error().message());

  const std::scoped_lock lock{mutex_};
  outcome_ = std::move(outcome).while_doing(action);
  ended_ = true;
  changed_.notify_all();
}

Result<void> CloneJob::transfer(Parts parts, const std::stop_token& stop) {
  const CloneSource& source = parts.source;
  const std::unique_ptr<Sink> sink = std::move(parts.sink);
  std::promise<Result<void>> export_ended;
  const std::shared_future<Result<void>> exported = export_ended.get_future();

  ReceiveOptions options{.token = random_uuid(), .opening_timeout = kDefaultReceiveTimeout};
  options.on_progress = [this](Progress progress) {
    const std::scoped_lock lock{mutex_};
    progress_ = {std::max(progress.done, progress_.done), progress.total};
  };
  if (source.is_longhorn) {
    options.opening_timeout = kLonghornOpeningTimeout;
    options.admit_ssync = true;
    options.ssync_rate = source.rate;
    options.ssync_verdict = [exported] { return await_verdict(exported); };
  }
  Receiver receiver{std::move(parts.listener), *sink, options};

  const NestedStop abort{stop};
  const std::jthread exporter{[&] {
    const Result<void> outcome =
        source.run_export({parts.own_host, receiver.port()}, options.token, abort.token());
    export_ended.set_value(outcome);
    if (!outcome) abort.source().request_stop();
  }};
  // Only the receiver knows whether the snapshot is in place, whatever the source goes on to say.
  Result<void> received = receiver.wait(abort.token());
  if (received) exported.wait_for(kExportLinger);
  abort.source().request_stop();
  if (received || received.error().code() != ErrorCode::kCancelled) return received;
  return stop.stop_requested() || exported.get() ? cancelled() : exported.get().error();
}

}  // namespace drover
