#include "sparse/protocol/native_receiver.h"

#include "sparse/base/hash.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"
#include "sparse/protocol/frame_intake.h"

namespace drover {
namespace {

Result<std::string> read_list(const HttpRequest& request, HttpConnection& http, std::size_t most,
                              std::size_t entry_bytes, const char* entries) {
  if (request.body_bytes > most * entry_bytes)
    return fail(ErrorCode::kInvalid, "the list is past the limit of {} {}", most, entries);
  std::string body(request.body_bytes, '\0');
  TRY(http.read_body(mutable_bytes_of(body)));
  return body;
}

Result<std::uint64_t> share_in(const HttpRequest& request) {
  return request.query.text("share").empty() ? Ledger::kWhole : request.query.number("share");
}

}  // namespace

Answer NativeReceiver::answer(const HttpRequest& request, HttpConnection& http, Workspace& workspace) {
  auto answered = route(request, http, workspace);
  if (answered) return std::move(*answered);
  reception_.note_problem(answered.error());
  return {native::error_reply(answered.error())};
}

Result<Answer> NativeReceiver::route(const HttpRequest& request, HttpConnection& http, Workspace& workspace) {
  TRY(authorise(request));
  if (request.path == native::kOpenRoute) return open(request, http);
  if (request.path == native::kJoinRoute) return join(request);
  if (request.path == native::kClaimRoute) return claim(request);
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
  if (opened_.attempt != TRY(request.query.number("attempt")) || !ledger_) {
    // Not final: the receiver may have restarted, and opening again settles it.
    return fail(ErrorCode::kUnavailable, "the request belongs to an attempt that is not the present one");
  }
  return reception_.claim(Dialect::kNative);
}

Result<Answer> NativeReceiver::open(const HttpRequest& request, HttpConnection& http) {
  const native::OpenRequest opening = TRY(native::decode_open(request.query));
  const std::string body = TRY(read_list(request, http, native::kMaxCuts, native::kCutBytes, "cuts"));
  const std::vector<std::uint64_t> cuts = TRY(native::decode_cuts(bytes_of(body), opening.offer.size));
  const MutexLock one_at_a_time{open_mutex_};
  // Otherwise two senders would take the transfer from each other for ever.
  if (opening.is_retry && sender_.value_or(opening.sender) != opening.sender) {
    return fail(ErrorCode::kRefused, "another sender has taken over this transfer");
  }
  TRY(reception_.claim(Dialect::kNative));
  sender_ = opening.sender;
  attempt_stop_.request_stop();

  const std::scoped_lock lock{attempt_mutex_};
  TRY(reception_.claim(Dialect::kNative));  // The attempt before may have committed meanwhile.
  ledger_.reset();
  attempt_stop_ = {};
  opened_ = {random_number(), TRY(reception_.end_if_failed(reception_.sink().open(opening.offer)))};
  ledger_ = std::make_unique<Ledger>(reception_, opening.offer, opened_.admission.resume_offset, cuts);
  reception_.note_heard();
  return Answer{native::encode_open_reply(opened_)};
}

Result<Answer> NativeReceiver::join(const HttpRequest& request) {
  const Offer theirs = TRY(native::decode_open(request.query)).offer;
  const std::shared_lock lock{attempt_mutex_};
  // Neither is a problem worth noting: a helper may come before the leader, or after the end.
  if (!ledger_)
    return Answer{native::error_reply({ErrorCode::kUnavailable, "nobody has opened the transfer"})};
  native::OpenReply reply = opened_;
  if (!ledger_->is_divided() || ledger_->is_whole()) return Answer{native::encode_open_reply(reply)};
  TRY(reception_.claim(Dialect::kNative));
  const Offer& ours = ledger_->offer();
  if (theirs.size != ours.size || (!theirs.identity.empty() && theirs.identity != ours.identity))
    return fail(ErrorCode::kRefused, "the transfer is of other content");
  reply.share = TRY(ledger_->join());
  return Answer{native::encode_open_reply(reply)};
}

Result<Answer> NativeReceiver::claim(const HttpRequest& request) {
  const std::shared_lock lock{attempt_mutex_};
  // Another share's sender may have committed since.
  if (!ledger_ || !ledger_->is_whole()) TRY(check_attempt(request));
  const NestedStop until{attempt_stop_.get_token(), reception_.over()};
  return Answer{native::encode_grant(TRY(ledger_->claim(TRY(share_in(request)), until.token())))};
}

Result<Answer> NativeReceiver::digests(const HttpRequest& request, HttpConnection& http,
                                       Workspace& workspace) {
  const std::string body = TRY(read_list(request, http, kMaxFrameIntervals, native::kRangeBytes, "ranges"));
  const std::shared_lock lock{attempt_mutex_};
  TRY(check_attempt(request));
  const std::vector<Range> ranges = TRY(native::decode_ranges(bytes_of(body), ledger_->offer().size));
  const MutableBytes data = workspace.buffer().first(total_length(ranges));
  TRY(reception_.end_if_failed(reception_.sink().read(ranges, data, workspace.queue())));
  return Answer{
      native::success_reply(native::digests_of(ranges, data, TRY(request.query.number("attempt"))))};
}

Result<Answer> NativeReceiver::frames(const HttpRequest& request, HttpConnection& http) {
  const std::shared_lock lock{attempt_mutex_};
  TRY(check_attempt(request));
  const auto check_request = [this](const HttpRequest& next) -> Result<void> {
    TRY(authorise(next));
    TRY(check_attempt(next));
    if (next.path == native::kFrameRoute) return {};
    return fail(ErrorCode::kRefused, "the transfer is incomplete: a frame is due, not {}", quote(next.path));
  };
  TRY(FrameIntake{reception_, http, *ledger_, TRY(share_in(request)), check_request}.run(
      request, attempt_stop_.get_token()));
  return Answer{};
}

Result<Answer> NativeReceiver::commit(const HttpRequest& request) {
  {
    const std::shared_lock lock{attempt_mutex_};
    TRY(check_attempt(request));
    if (!ledger_->is_whole()) {
      return fail(ErrorCode::kRefused, "the transfer is incomplete: {} of {} bytes have arrived",
                  ledger_->stored_until(), ledger_->offer().size);
    }
    ledger_->dismiss_all();
  }
  const std::scoped_lock lock{attempt_mutex_};
  TRY(check_attempt(request));
  TRY(reception_.commit());
  return Answer{native::success_reply()};
}

}  // namespace drover
