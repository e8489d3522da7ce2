#include "sparse/base/result.h"

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <system_error>

namespace drover {
namespace {

ErrorCode code_of_errno(int number) {
  switch (number) {
    case ENOENT:
      return ErrorCode::kNotFound;
    case EEXIST:
      return ErrorCode::kExists;
    case EBUSY:
    case EADDRINUSE:
      return ErrorCode::kRefused;
    case EACCES:
    case EPERM:
    case EROFS:
      return ErrorCode::kDenied;
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
      return ErrorCode::kNoSpace;
    case EOPNOTSUPP:
      return ErrorCode::kUnsupported;
    default:
      return ErrorCode::kIo;
  }
}

}  // namespace

Error Error::while_doing(std::string_view action) const { return fail(code_, "{}: {}", action, message_); }

Error error_from_errno(int number) {
  return Error{code_of_errno(number), std::generic_category().message(number)};
}

void check_failed(const char* condition, const char* file, int line) {
  fmt::print(stderr, "{}:{}: internal error: {} does not hold\n", file, line, condition);
  std::abort();
}

}  // namespace drover
