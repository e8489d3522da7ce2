#pragma once

#include <memory>

#include "engine/concurrency/memory_budget.h"

namespace drover {

// The process's memory for the payloads of NBD requests.

// A guest's request waits for requests to replicas, which may be in the same process. So the two have
// separate shares of the budget, or guests could take all of it and wait for ever.
enum class NbdPeer : std::uint8_t { kGuest, kController };

// For all connections of one server. One volume cannot take the whole budget.
std::unique_ptr<MemoryBudget> make_server_budget(NbdPeer peer);

// Memory that is not zeroed first.
struct Payload {
  std::unique_ptr<std::byte[]> memory;  // NOLINT(*-avoid-c-arrays)
  std::size_t size = 0;
};

Payload allocate_payload(std::size_t size);
// Keeps a few large ones for the next requests.
void recycle_payload(Payload payload);

}  // namespace drover
