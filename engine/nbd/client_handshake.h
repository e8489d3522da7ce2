#pragma once

#include <array>
#include <string>

#include "engine/device/block_device.h"
#include "engine/nbd/wire.h"
#include "sparse/net/socket.h"

namespace drover::nbd {

inline constexpr std::uint32_t kClientFlags = handshake_flag::kFixedNewstyle | handshake_flag::kNoZeroes;

using Greeting = std::array<std::byte, 18>;

// Reads the greeting, answers with kClientFlags, and starts TLS if this process has it. The server then waits
// for an option.
Result<Greeting> greet_server(Socket& socket);

// Goes on from there to transmission, with structured replies and base:allocation. Fails with kNotFound for
// an unknown name, after which another may be tried.
Result<ExportTraits> choose_export(Socket& socket, const std::string& name);
// The same with simple replies, for the kernel.
Result<ExportTraits> choose_plain_export(Socket& socket, const std::string& name);

}  // namespace drover::nbd
