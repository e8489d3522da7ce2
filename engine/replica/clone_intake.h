#pragma once

#include "engine/replica/incoming_snapshot.h"
#include "engine/replica/layer_links.h"

namespace drover {

struct ClonePlan {
  NewSnapshot snapshot;
  std::uint64_t source_size = 0;
  // The source leaves out a backing file, and this replica has the same one.
  bool shares_backing = false;
  // Go ahead although the volume holds data. Its snapshots stay; what was written since the last is lost.
  bool force = false;
};

// A replica as the target of a full copy.
class CloneIntake {
 public:
  explicit CloneIntake(LayerStore& store) : store_{store} {}

  // Marks the volume incomplete, and returns the sink whose commit installs the snapshot, reverts to it and
  // clears the mark in one step. If that does not happen, destroy the sink and call record_failure().
  Result<std::unique_ptr<IncomingSink>> begin(const ClonePlan& plan);
  // Fills that sink by reflinks to the layers that `link` lends. If it fails, the sink can still be sent to.
  Result<void> fill_by_reflinks(const ClonePlan& plan, const Linker& link, IncomingSink& sink,
                                const ProgressHandler& on_progress, const std::stop_token& stop);
  bool may_have_reflinks();
  // What has arrived is kept for another try. If nothing has, the volume is usable again.
  void record_failure(const Error& error);
  // Discards a failed clone's data. The volume is then as it was before the clone.
  Result<void> abandon();

 private:
  Result<void> install(const ClonePlan& plan, std::uint64_t size);
  Result<void> update_record(const CloneRecord& clone) REQUIRES(store_.mutex, store_.io.gate);

  LayerStore& store_;
  std::atomic<bool> has_data_ = false;
};

}  // namespace drover
