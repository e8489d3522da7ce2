#pragma once

#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <thread>

#include "sparse/base/bytes.h"
#include "sparse/net/socket.h"

namespace drover {

// Each target defines it. It may refuse its input, but not crash, hang or fail a CHECK.
void fuzz(Bytes input);

// Sends `input` as a client would, and reads until the server has closed.
inline void play_client(Socket& socket, Bytes input) {
  const std::jthread sender{[&socket, input] {
    std::ignore = socket.write(input);
    ::shutdown(socket.descriptor(), SHUT_WR);
  }};
  std::array<std::byte, 65536> discarded{};
  for (auto count = socket.read_some(discarded); count && *count > 0;) count = socket.read_some(discarded);
  socket.interrupt();
}

}  // namespace drover

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's name.
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  drover::fuzz(std::as_bytes(std::span{data, size}));
  return 0;
}
