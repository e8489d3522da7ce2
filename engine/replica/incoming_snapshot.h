#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "engine/layer/chain_view.h"
#include "engine/layer/writable_layer.h"
#include "sparse/transfer/progress.h"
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
  std::shared_ptr<DiskReserve> disk_reserve;
};

class IncomingSink : public Sink {
 public:
  // A whole transfer that writes no data: the layer gets the blocks of `view` by reflinks. They are read all
  // the same, so that the copy is as well checked as one that was sent. The backing file is left out.
  virtual Result<void> take_by_reflinks(std::shared_ptr<const ChainView> view,
                                        const ProgressHandler& on_progress, const std::stop_token& stop) = 0;
};

// Receives into a layer that belongs to no chain yet. It goes on from what an earlier sink left at the same
// path: past its checkpoint if the source is the same, and otherwise by comparing.
std::unique_ptr<IncomingSink> make_incoming_sink(FileSystem& fs, IncomingSnapshot incoming);

}  // namespace drover
