#pragma once

#include "engine/concurrency/change_signal.h"
#include "engine/concurrency/worker_pool.h"
#include "engine/device/block_device.h"
#include "engine/rpc/remote_snapshot.h"
#include "proto/controller.pb.h"
#include "sparse/base/mutex.h"

namespace drover {

struct ReaderOptions {
  std::string volume;
  std::string snapshot;
  // If not empty, a snapshot of that name with another id will not do.
  std::string snapshot_id;
  std::vector<HostPort> replicas;
  // How long a read, and the start, wait for one of them.
  Duration source_wait = std::chrono::seconds{30};
};

// A shallow volume: another volume's snapshot, read from that one's replicas. It stores nothing, never
// attaches them, and has no way to write. Safe from any thread.
class SnapshotReader {
 public:
  // `address` is its own.
  static Result<std::unique_ptr<SnapshotReader>> start(const ReaderOptions& options, const HostPort& address,
                                                       const std::stop_token& stop);
  SnapshotReader(ReaderOptions options, const v1::LayerInfo& snapshot, const HostPort& address);
  ~SnapshotReader() { closing_.request_stop(); }

  // For one NBD client. It must go before the reader does.
  Result<std::unique_ptr<BlockDevice>> open_device(const std::string& export_name);
  v1::VolumeReport report();
  Result<void> set_sources(const v1::FlattenOrder& order);
  Result<void> export_volume(const v1::ExportSpec& spec, const std::stop_token& stop);

  // Signalled when the report changes.
  ChangeSignal changes;

 private:
  class Device;

  Result<void> perform(const BlockRequest& request);
  Result<void> read_layout(const BlockRequest& request);
  IoOutcome note_outcome(const Result<void>& outcome);

  const ReaderOptions options_;
  const std::uint64_t size_;
  RemoteSnapshot snapshot_;
  std::stop_source closing_;

  Mutex mutex_;
  v1::Dependencies dependencies_ GUARDED_BY(mutex_);
  bool is_probing_ GUARDED_BY(mutex_) = false;

  WorkerPool workers_;
};

}  // namespace drover
