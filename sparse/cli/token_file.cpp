#include "sparse/cli/token_file.h"

#include <fcntl.h>

#include <cerrno>

#include "sparse/base/fd.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::size_t kMaxTokenBytes = 1024;
constexpr std::size_t kMaxFileBytes = 8 * kMaxTokenBytes;

Result<std::string> read_start_of(const std::string& path) {
  const Fd fd{::open(path.c_str(), O_RDONLY | O_CLOEXEC)};
  if (!fd) return error_from_errno(errno);
  std::string content(kMaxFileBytes, '\0');
  std::size_t filled = 0;
  while (filled < content.size()) {
    const ssize_t count = TEMP_FAILURE_RETRY(::read(fd.get(), &content[filled], content.size() - filled));
    if (count < 0) return error_from_errno(errno);
    if (count == 0) return content.substr(0, filled);
    filled += count;
  }
  return fail(ErrorCode::kInvalid, "it is past the limit of {} characters", kMaxTokenBytes);
}

Result<std::string> read_token(const std::string& path) {
  std::string token{trim(TRY(decode_text_file(TRY(read_start_of(path)))))};
  if (token.empty()) return fail(ErrorCode::kInvalid, "it is empty");
  if (token.size() > kMaxTokenBytes) {
    return fail(ErrorCode::kInvalid, "it is past the limit of {} characters", kMaxTokenBytes);
  }
  if (printable(token) != token) {
    return fail(ErrorCode::kInvalid, "it must be one line of UTF-8 text");
  }
  return token;
}

}  // namespace

Result<std::string> read_token_file(const std::string& path) {
  if (path.empty()) return std::string{};
  return read_token(path).while_doing("read the token file " + path);
}

}  // namespace drover
