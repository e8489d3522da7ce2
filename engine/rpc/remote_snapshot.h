#pragma once

#include <functional>
#include <span>
#include <vector>

#include "engine/rpc/replica_client.h"
#include "sparse/base/bytes.h"
#include "sparse/base/mutex.h"
#include "sparse/base/range.h"

namespace drover {

inline constexpr std::uint64_t kMaxSnapshotReadBytes = 8 * kMiB;

// The one way to read a snapshot that replicas elsewhere hold: its data, its map, or a transfer. Each call
// goes to the one that last answered, and then to the others. A replica is asked by the snapshot's id, so one
// that has taken another's port does no harm. Safe from any thread.
class RemoteSnapshot {
 public:
  // `own` is the caller's address. A source on its host comes first; otherwise callers start at different
  // ones.
  RemoteSnapshot(std::string snapshot_id, HostPort own) : id_{std::move(snapshot_id)}, own_{std::move(own)} {}

  // The snapshot of that name on the first of `replicas` that has it. An `id` that is given must match. It
  // fails with kUnavailable if a replica that did not answer may have it.
  static Result<v1::LayerInfo> find(const std::vector<HostPort>& replicas, const std::string& name,
                                    const std::string& id, const std::stop_token& stop);

  const std::string& id() const { return id_; }
  // As tcp://HOST:PORT.
  Result<void> set_sources(const std::vector<std::string>& urls);

  // The bytes of `ranges`, one after another. Without ranges it shows whether a source answers.
  Result<void> read(std::span<const Range> ranges, MutableBytes into, const std::stop_token& stop);
  // Visits up to `limit` extents from the start of `range`, with the backing file's data taken in.
  Result<void> map(Range range, std::uint32_t limit, const std::function<void(Range, std::uint8_t)>& visit,
                   const std::stop_token& stop);
  // The error gives each source's cause. A full disk or a malformed request ends it at once.
  Result<void> with_any(const std::function<Result<void>(const ReplicaClient&)>& attempt,
                        const std::stop_token& stop);

 private:
  struct Holder {
    std::string url;
    ReplicaClient client;
  };

  Result<void> read_once(const v1::SnapshotReadRequest& request, MutableBytes into,
                         const std::stop_token& stop);

  const std::string id_;
  const HostPort own_;
  Mutex mutex_;
  std::vector<Holder> holders_ GUARDED_BY(mutex_);  // In the order in which to try them.
};

// Calls `visit(range, state)` for the extents of one page. Fails unless they follow each other inside
// `range`.
Result<void> read_map_page(const v1::MapPage& page, Range range,
                           const std::function<void(Range, std::uint8_t)>& visit);
void add_to_map_page(v1::MapPage& page, std::uint64_t length, std::uint8_t state);

}  // namespace drover
