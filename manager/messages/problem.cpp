#include "manager/messages/problem.h"

#include "manager/messages/json.h"
#include "manager/messages/volumes.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

struct Kind {
  ErrorCode code;
  std::string_view name;
  unsigned status;
};
constexpr Kind kInternal{ErrorCode::kIo, "internal", 500};
constexpr std::array<Kind, 8> kKinds{{{ErrorCode::kInvalid, "invalid", 400},
                                      {ErrorCode::kUnsupported, "unsupported", 400},
                                      {ErrorCode::kDenied, "denied", 403},
                                      {ErrorCode::kNotFound, "not-found", 404},
                                      {ErrorCode::kExists, "exists", 409},
                                      {ErrorCode::kRefused, "refused", 409},
                                      {ErrorCode::kUnavailable, "unavailable", 503},
                                      {ErrorCode::kNoSpace, "no-space", 507}}};

Kind or_internal(const Kind* kind) { return kind == nullptr ? kInternal : *kind; }

}  // namespace

HttpResponse problem_reply(const Error& error, unsigned status) {
  const Kind kind = or_internal(find_by(kKinds, error.code(), &Kind::code));
  v1::Problem problem;
  problem.set_error(printable(error.message()));
  problem.set_code(std::string{kind.name});
  return {.status = status == 0 ? kind.status : status, .body = to_json(problem)};
}

Error error_in(const HttpResponse& reply) {
  v1::Problem problem;
  if (!from_json(reply.body, problem, UnknownFields::kIgnore) || problem.error().empty())
    return fail(ErrorCode::kUnavailable, "something other than a manager answers, with status {}",
                reply.status);
  return {or_internal(find_by(kKinds, problem.code(), &Kind::name)).code, problem.error()};
}

}  // namespace drover
