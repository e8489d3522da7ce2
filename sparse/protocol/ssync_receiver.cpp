#include "sparse/protocol/ssync_receiver.h"

#include <algorithm>
#include <array>

#include "sparse/base/hash.h"
#include "sparse/transfer/pause_point.h"

namespace drover {
namespace {

struct Route {
  std::string_view name;
  std::string_view method;
};
constexpr std::array<Route, 6> kRoutes{{{"open", "GET"},
                                        {"sendHole", "POST"},
                                        {"writeData", "POST"},
                                        {"getChecksum", "GET"},
                                        {"getRecordedMetadata", "GET"},
                                        {"close", "POST"}}};

Answer text_reply(unsigned status, const std::string& text) {
  return {HttpResponse{status, {{"content-type", "text/plain; charset=utf-8"}}, text + "\n"}};
}

Answer json_reply(std::string json) {
  return {HttpResponse{200, {{"content-type", "application/json"}}, std::move(json)}};
}

Result<Range> range_in(const HttpRequest& request, std::uint64_t size) {
  const std::uint64_t begin = TRY(request.query.number("begin"));
  const std::uint64_t end = TRY(request.query.number("end"));
  if (begin <= end && end <= size) return Range{begin, end};
  return fail(ErrorCode::kInvalid, "the interval {}..{} lies outside 0..{}", begin, end, size);
}

Result<MutableBytes> buffer_for(Range range, Workspace& workspace) {
  if (range.length() <= kMaxFrameDataBytes) return workspace.buffer().first(range.length());
  return fail(ErrorCode::kInvalid, "an interval of {} bytes of data is past the limit of {}", range.length(),
              kMaxFrameDataBytes);
}

}  // namespace

Answer SsyncReceiver::answer(const HttpRequest& request, HttpConnection& http, Workspace& workspace) {
  const std::string_view name = std::string_view{request.path}.substr(kSsyncRoutePrefix.size());
  const auto* known = std::ranges::find(kRoutes, name, &Route::name);
  if (known == kRoutes.end()) return text_reply(404, "no such route");
  if (request.method != known->method)
    return text_reply(405, fmt::format("the method must be {}", known->method));
  // The dialect has no token, so a web page could drive a receiver on loopback.
  if (!request.headers.text("origin").empty() || !request.headers.text("sec-fetch-site").empty()) {
    return text_reply(403, "requests from a browser are refused");
  }
  // Longhorn's fast sync trusts a recorded checksum that a failed transfer can leave behind. Never offer one.
  if (name == "getRecordedMetadata") return text_reply(404, "no checksum is recorded");

  auto answered = route(name, request, http, workspace);
  if (answered) return std::move(*answered);
  reception_.note_problem(answered.error());
  return text_reply(500, answered.error().message());
}

Result<Answer> SsyncReceiver::route(std::string_view name, const HttpRequest& request, HttpConnection& http,
                                    Workspace& workspace) {
  if (name == "open") return open(request);
  if (name == "close") return close(workspace);
  const std::shared_lock lock{open_mutex_};
  if (!size_) return fail(ErrorCode::kRefused, "the file is not open");
  const Range range = TRY(range_in(request, *size_));
  TRY(reception_.claim(Dialect::kSsync));
  if (name == "getChecksum") return checksum(range, workspace);
  if (name == "writeData") return write(range, request, http, workspace);
  return store({range, IntervalKind::kHole}, {}, workspace);
}

Result<Answer> SsyncReceiver::open(const HttpRequest& request) {
  const Range whole = TRY(range_in(request, kMaxContentBytes));
  const std::string_view direct_io = request.query.text("directIO");
  if (direct_io != "true" && direct_io != "false")
    return fail(ErrorCode::kInvalid, "directIO must be true or false");
  if (direct_io == "true" && whole.end % kBlockBytes != 0) {
    return fail(ErrorCode::kInvalid, "with directIO the size must be a multiple of {}", kBlockBytes);
  }
  const std::scoped_lock lock{open_mutex_};
  TRY(reception_.claim(Dialect::kSsync));
  compare_until_ = TRY(reception_.end_if_failed(reception_.sink().open({.size = whole.end}))).compare_until;
  size_ = whole.end;
  accounted_ = {};
  data_done_ = 0;
  return json_reply(compare_until_ > 0 ? "true" : "false");
}

// A sender that finds the checksum equal says nothing more of the range, so asking accounts for it.
Result<Answer> SsyncReceiver::checksum(Range range, Workspace& workspace) {
  const MutableBytes data = TRY(buffer_for(range, workspace));
  TRY(reception_.end_if_failed(reception_.sink().read({&range, 1}, data, workspace.queue())));
  if (range.begin >= compare_until_ && is_all_zero(data)) {
    const MutexLock lock{tally_mutex_};
    if (accounted_.end_of_run(range.begin, true) < range.end) return json_reply("null");
  }
  TRY(store({range, IntervalKind::kSame}, {}, workspace));
  return json_reply('"' + sha512_base64(data) + '"');
}

Result<Answer> SsyncReceiver::write(Range range, const HttpRequest& request, HttpConnection& http,
                                    Workspace& workspace) {
  MutexLock lock{tally_mutex_};
  accounted_.erase(range);  // Whatever is there now is known to be wrong.
  const Clock::time_point due =
      limiter_.admit(std::min<std::uint64_t>(range.length(), kMaxFrameDataBytes), monotonic_now());
  lock.unlock();
  const MutableBytes data = TRY(buffer_for(range, workspace));
  if (request.body_bytes != range.length()) {
    return fail(ErrorCode::kInvalid, "the body has {} bytes, but the interval has {}", request.body_bytes,
                range.length());
  }
  TRY(http.read_body(data));
  TRY(sleep_until(due, reception_.over()));
  TRY(pause_point("ssync-receive", range.begin, reception_.over()));
  reception_.note_heard();
  return store({range, IntervalKind::kData}, data, workspace);
}

Result<Answer> SsyncReceiver::store(Interval interval, Bytes data, Workspace& workspace) {
  if (!interval.range.empty()) {
    TRY(reception_.end_if_failed(reception_.sink().store({&interval, 1}, data, workspace.queue())));
    reception_.options().on_traffic({data.size(), data.size()});
    account_for(interval);
  }
  return Answer{HttpResponse{}};
}

void SsyncReceiver::account_for(Interval interval) {
  const MutexLock lock{tally_mutex_};
  accounted_.assign(interval.range, true);
  // The dialect never says how much data there is, so holes count as well.
  if (interval.kind != IntervalKind::kData || interval.range.begin >= compare_until_) {
    data_done_ += interval.range.length();
  }
  reception_.options().on_progress({data_done_, size_.value_or(0)});
}

Result<Answer> SsyncReceiver::close(Workspace& workspace) {
  TRY(reception_.claim(Dialect::kSsync));
  if (!reception_.options().ssync_verdict) {
    TRY(reception_.end_if_failed(commit_if_whole(workspace)));
    return Answer{HttpResponse{}};
  }
  // The verdict comes only after the sender has had its reply.
  return Answer{HttpResponse{}, [this, &workspace] {
                  auto outcome = reception_.options().ssync_verdict();
                  if (outcome) outcome = commit_if_whole(workspace);
                  if (!outcome) reception_.end(outcome.error());
                }};
}

Result<void> SsyncReceiver::commit_if_whole(Workspace& workspace) {
  const std::scoped_lock lock{open_mutex_};
  if (!size_) return fail(ErrorCode::kRefused, "the sender closed a transfer that it never opened");
  const Range missing{accounted_.end_of_run(0, true), *size_};
  const bool only_tail_missing = accounted_.size() == (missing.begin > 0 ? 1 : 0);
  if (!missing.empty() && !(only_tail_missing && reception_.options().ssync_verdict)) {
    return fail(ErrorCode::kRefused,
                "the transfer is incomplete: the sender closed it with offset {} of {} missing",
                missing.begin, missing.end);
  }
  TRY(store({missing, IntervalKind::kHole}, {}, workspace));
  return reception_.commit();
}

}  // namespace drover
