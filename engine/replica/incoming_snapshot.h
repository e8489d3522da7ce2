#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "engine/layer/writable_layer.h"
#include "sparse/transfer/sink.h"

namespace drover {

struct IncomingSnapshot {
  std::string path;
  std::uint64_t max_size = 0;
  // What a hole from the source becomes: kAbsent, or kZero to hide a backing file that the source lacks.
  BlockState hole_state = BlockState::kAbsent;
  // Runs before anything is stored.
  std::function<void()> on_open;
  // Makes the whole, synced layer part of the replica.
  std::function<Result<void>(std::uint64_t size)> install;
};

// Receives into a layer that belongs to no chain yet. It goes on from what an earlier sink left at the same
// path: past its checkpoint if the source is the same, and otherwise by comparing.
std::unique_ptr<Sink> make_incoming_sink(FileSystem& fs, IncomingSnapshot incoming);

}  // namespace drover
