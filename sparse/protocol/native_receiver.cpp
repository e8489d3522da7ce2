#include "sparse/protocol/native_receiver.h"

#include "sparse/base/hash.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"
#include "sparse/protocol/frame_intake.h"

namespace drover {

Answer NativeReceiver::answer(const HttpRequest& request, HttpConnection& http, Workspace& workspace) {
  auto answered = route(request, http, workspace);
  if (answered) return std::move(*answered);
  reception_.note_problem(answered.error());
  return {native::error_reply(answered.error())};
}

Result<Answer> NativeReceiver::route(const HttpRequest& request, HttpConnection& http, Workspace& workspace) {
  TRY(authorise(request));
  if (request.path == native::kOpenRoute) return open(request);
  if (request.path == native::kDigestsRoute) return digests(request, http, workspace);
  if (request.path == native::kFrameRoute) return frames(request, http);
  if (request.path == native::kCommitRoute) return commit(request);
  return fail(ErrorCode::kNotFound, "no such route: {}", quote(request.path));
}

Result<void> NativeReceiver::authorise(const HttpRequest& request) const {
  const std::string& token = reception_.options().token;
  if (!token.empty() && !secrets_equal(request.headers.text("authorization"), "Bearer " + token)) {
    return fail(ErrorCode::kDenied, "the token is wrong or missing");
  }
  if (request.method != "POST") return fail(ErrorCode::kInvalid, "the method must be POST");
  if (const std::string_view version = request.headers.text(native::kVersionHeader);
      version != native::kVersion) {
    return fail(ErrorCode::kUnsupported, "this receiver speaks protocol version {}, not {}", native::kVersion,
                quote(version));
  }
  return {};
}

Result<void> NativeReceiver::check_attempt(const HttpRequest& request) const {
  if (attempt_ != TRY(request.query.number("attempt"))) {
    // Not final: the receiver may have restarted, and opening again settles it.
    return fail(ErrorCode::kUnavailable, "the request belongs to an attempt that is not the present one");
  }
  return reception_.claim(Dialect::kNative);
}

Result<Answer> NativeReceiver::open(const HttpRequest& request) {
  const native::OpenRequest opening = TRY(native::decode_open(request.query));
  const std::scoped_lock one_at_a_time{open_mutex_};
  // Otherwise two senders would take the transfer from each other for ever.
  if (opening.is_retry && sender_.value_or(opening.sender) != opening.sender) {
    return fail(ErrorCode::kRefused, "another sender has taken over this transfer");
  }
  TRY(reception_.claim(Dialect::kNative));
  sender_ = opening.sender;
  attempt_stop_.request_stop();

  const std::scoped_lock lock{attempt_mutex_};
  TRY(reception_.claim(Dialect::kNative));  // The attempt before may have committed meanwhile.
  attempt_.reset();
  attempt_stop_ = {};
  const native::OpenReply reply{random_number(),
                                TRY(reception_.end_if_failed(reception_.sink().open(opening.offer)))};
  attempt_ = reply.attempt;
  offer_ = opening.offer;
  stored_ = reply.admission.resume_offset;
  reception_.note_heard();
  return Answer{native::encode_open_reply(reply)};
}

Result<Answer> NativeReceiver::digests(const HttpRequest& request, HttpConnection& http,
                                       Workspace& workspace) {
  if (request.body_bytes > kMaxFrameIntervals * native::kRangeBytes) {
    return fail(ErrorCode::kInvalid, "the list is past the limit of {} ranges", kMaxFrameIntervals);
  }
  std::string body(request.body_bytes, '\0');
  TRY(http.read_body(mutable_bytes_of(body)));

  const std::shared_lock lock{attempt_mutex_};
  TRY(check_attempt(request));
  const std::vector<Range> ranges = TRY(native::decode_ranges(bytes_of(body), offer_.size));
  const MutableBytes data = workspace.buffer().first(total_length(ranges));
  TRY(reception_.end_if_failed(reception_.sink().read(ranges, data, workspace.queue())));
  return Answer{
      native::success_reply(native::digests_of(ranges, data, TRY(request.query.number("attempt"))))};
}

Result<Answer> NativeReceiver::frames(const HttpRequest& request, HttpConnection& http) {
  const std::shared_lock lock{attempt_mutex_};
  TRY(check_attempt(request));
  const std::unique_lock stream{stream_mutex_, std::try_to_lock};
  if (!stream) return fail(ErrorCode::kRefused, "this attempt's frames are arriving on another connection");

  const auto check_request = [this](const HttpRequest& next) -> Result<void> {
    TRY(authorise(next));
    TRY(check_attempt(next));
    if (next.path == native::kFrameRoute) return {};
    return fail(ErrorCode::kRefused, "the transfer is incomplete: a frame is due, not {}", quote(next.path));
  };
  TRY(FrameIntake{reception_, http, offer_, check_request, stored_}.run(request, attempt_stop_.get_token()));
  return Answer{};
}

Result<Answer> NativeReceiver::commit(const HttpRequest& request) {
  const std::scoped_lock lock{attempt_mutex_};
  TRY(check_attempt(request));
  if (stored_ != offer_.size) {
    return fail(ErrorCode::kRefused, "the transfer is incomplete: {} of {} bytes have arrived", stored_,
                offer_.size);
  }
  TRY(reception_.commit());
  return Answer{native::success_reply()};
}

}  // namespace drover
