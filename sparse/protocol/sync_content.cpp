#include "sparse/protocol/sync_content.h"

#include "sparse/base/backoff.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/protocol/native_sender.h"
#include "sparse/protocol/ssync_sender.h"

namespace drover {
namespace {

constexpr Duration kFirstPause = std::chrono::milliseconds{20};
constexpr Duration kLongestPause = std::chrono::milliseconds{500};

Result<void> attempt(Sending& sending, const std::stop_token& stop) {
  if (!sending.report.spoke_ssync) {
    if (TRY(send_native(sending, stop)) == NativeOutcome::kSent) return {};
    sending.report.spoke_ssync = true;
  }
  return send_ssync(sending, stop);
}

Result<void> attempt_until_stuck(Sending& sending, const std::stop_token& stop) {
  std::optional<Clock::time_point> deadline;
  Backoff backoff{{kFirstPause, kLongestPause}};
  while (true) {
    auto outcome = attempt(sending, stop);
    if (outcome) return {};
    if (stop.stop_requested()) return cancelled();
    if (outcome.error().code() != ErrorCode::kUnavailable) return outcome;
    if (sending.advanced.exchange(false) || !deadline) {
      if (sending.report.attempts > 0) log_warning("{}; reconnecting", outcome.error().message());
      deadline = monotonic_now() + sending.options.timeout;
      backoff.reset();
    }
    if (monotonic_now() >= *deadline) {
      if (!sending.asked_to_commit) return outcome;
      return outcome.error().while_doing("only the receiver knows whether it committed");
    }
    TRY(backoff.wait(stop));
  }
}

}  // namespace

Result<SendReport> sync_content(Source& source, const HostPort& address, const SendOptions& options,
                                const std::stop_token& stop) {
  TRY(check_rate(options.rate));
  Sending sending{.source = source,
                  .address = address,
                  .options = options,
                  .offer = source.offer(),
                  .sender_id = random_number(),
                  .limiter = RateLimiter{options.rate}};
  // Even a device is taken to hold still for the length of one call.
  if (sending.offer.identity.empty() && options.role != SenderRole::kHelps)
    sending.offer.identity = random_uuid();
  TRY(attempt_until_stuck(sending, stop).while_doing("send to " + address.text()));
  return sending.report;
}

}  // namespace drover
