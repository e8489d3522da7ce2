#include "manager/node/port_allocator.h"

#include "manager/messages/node_room.h"
#include "sparse/base/random.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

// Other agents on this machine may have taken most blocks, and each try costs a call of bind.
constexpr std::uint32_t kRandomTries = 32;

}  // namespace

Result<void> check_ports_are_free(const HostPort& address) {
  TRY(check_port_is_free(address));
  return check_port_is_free(address.with_port_offset(1));
}

Result<HostPort> PortAllocator::try_port(const std::string& host, std::uint32_t port) {
  HostPort address{host, static_cast<std::uint16_t>(port)};
  if (taken_.contains(address.port)) return fail(ErrorCode::kRefused, "{} is in use", address.text());
  TRY(check_ports_are_free(address));
  taken_.insert(address.port);
  return address;
}

// At random, so that agents on one machine rarely collide and a port is slow to be used again.
Result<HostPort> PortAllocator::take(const std::string& host, std::uint32_t preferred) {
  const std::scoped_lock lock{mutex_};
  Result<HostPort> address = fail(ErrorCode::kRefused, "the range is too small");
  if (preferred >= first_ && preferred < last_) address = try_port(host, preferred);

  constexpr std::uint32_t kHalfBlock = kPortsPerProcess / 2;
  const std::uint32_t blocks = processes_in_port_range(first_, last_);
  const auto random_block = [blocks] { return static_cast<std::uint32_t>(random_number() % blocks); };
  const auto search = [&](std::uint32_t offset) {
    for (std::uint32_t tried = 0; !address && tried < kRandomTries; ++tried)
      address = try_port(host, first_ + random_block() * kPortsPerProcess + offset);
  };
  if (blocks > 0) {
    search(0);
    search(kHalfBlock);
  }
  const std::uint32_t start = blocks == 0 ? 0 : 2 * random_block();
  for (std::uint32_t tried = 0; !address && tried < 2 * blocks; ++tried)
    address = try_port(host, first_ + (start + tried) % (2 * blocks) * kHalfBlock);
  return std::move(address).while_doing(fmt::format("no port from {} to {} is free", first_, last_));
}

void PortAllocator::reserve(std::uint16_t port) {
  const std::scoped_lock lock{mutex_};
  taken_.insert(port);
}

void PortAllocator::release(std::uint16_t port) {
  const std::scoped_lock lock{mutex_};
  taken_.erase(port);
}

}  // namespace drover
