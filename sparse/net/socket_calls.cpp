#include "sparse/net/socket_calls.h"

#include <poll.h>
#include <sys/socket.h>

#include <cerrno>

namespace drover {

[[gnu::noinline]] int last_errno() { return errno; }

Error network_error(int number) { return {ErrorCode::kUnavailable, std::generic_category().message(number)}; }

Error silence_error(Duration timeout) {
  const auto milliseconds = std::chrono::ceil<std::chrono::milliseconds>(timeout);
  return fail(ErrorCode::kUnavailable, "timed out: the peer was silent for {:g} s", to_seconds(milliseconds));
}

void set_socket_option(int socket, int level, int name, int value) {
  ::setsockopt(socket, level, name, &value, sizeof value);
}

bool is_ready_now(int socket, short events) {
  pollfd watched{.fd = socket, .events = events};
  return ::poll(&watched, 1, 0) > 0;
}

}  // namespace drover
