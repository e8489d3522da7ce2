#include "engine/rpc/status_codes.h"

#include <array>

#include "sparse/base/text.h"

namespace drover {
namespace {

struct CodePair {
  ErrorCode ours;
  RpcCode theirs;
  // The first release does not say whether a call has changed anything, but uses these codes only if not.
  bool is_rejection_in_release_1;
};

constexpr std::array<CodePair, 11> kCodes{{{ErrorCode::kInvalid, RpcCode::kInvalidArgument, true},
                                           {ErrorCode::kNotFound, RpcCode::kNotFound, true},
                                           {ErrorCode::kExists, RpcCode::kAlreadyExists, true},
                                           {ErrorCode::kRefused, RpcCode::kFailedPrecondition, true},
                                           {ErrorCode::kCorrupt, RpcCode::kDataLoss, true},
                                           {ErrorCode::kUnsupported, RpcCode::kOutOfRange, true},
                                           {ErrorCode::kNoSpace, RpcCode::kResourceExhausted, true},
                                           {ErrorCode::kDenied, RpcCode::kPermissionDenied, false},
                                           {ErrorCode::kIo, RpcCode::kInternal, false},
                                           // UNAVAILABLE is left to mean this very peer, not one behind it.
                                           {ErrorCode::kUnavailable, RpcCode::kAborted, false},
                                           {ErrorCode::kCancelled, RpcCode::kCancelled, false}}};

}  // namespace

RpcStatus to_rpc_status(const Result<void>& result) {
  if (result) return {};
  const auto* pair = std::ranges::find(kCodes, result.error().code(), &CodePair::ours);
  // It travels in a header, and gRPC drops the call if that passes 8 KiB.
  return {pair->theirs, printable(result.error().message()).substr(0, 2048), false};
}

RpcStatus to_rpc_status(const IoOutcome& outcome) {
  RpcStatus status = to_rpc_status(outcome.result());
  if (!outcome) status.is_rejection = !outcome.is_unknown();
  return status;
}

Error error_in(const RpcStatus& status, const std::string& peer) {
  if (status.code == RpcCode::kUnavailable)
    return fail(ErrorCode::kUnavailable, "{} is unreachable: {}", peer, status.message);
  if (status.code == RpcCode::kDeadlineExceeded)
    return fail(ErrorCode::kUnavailable, "timed out: {} did not answer", peer);
  if (status.code == RpcCode::kUnimplemented)
    return fail(ErrorCode::kUnsupported, "something else answers in place of {}; check the address", peer);
  const auto* pair = std::ranges::find(kCodes, status.code, &CodePair::theirs);
  return {pair == kCodes.end() ? ErrorCode::kIo : pair->ours, status.message};
}

IoOutcome outcome_in(const RpcStatus& status, const std::string& peer) {
  if (status.code == RpcCode::kOk) return IoOutcome::applied();
  const auto* pair = std::ranges::find(kCodes, status.code, &CodePair::theirs);
  const bool is_rejection =
      status.is_rejection.value_or(pair != kCodes.end() && pair->is_rejection_in_release_1);
  return is_rejection ? IoOutcome::rejected(error_in(status, peer)) : error_in(status, peer);
}

}  // namespace drover
