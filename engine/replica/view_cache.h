#pragma once

#include <map>
#include <optional>

#include "engine/concurrency/io_gate.h"
#include "engine/layer/chain_view.h"
#include "engine/layer/filling_layer.h"

namespace drover {

// The views of the snapshots that lazy clones and shallow volumes read. Those reads take no pin. Instead,
// whatever moves or frees blocks clears the cache and waits for the reads under way.
class ViewCache {
 public:
  struct Entry {
    std::shared_ptr<const ChainView> view;
    std::shared_ptr<FillingLayer> base;
  };

  std::optional<Entry> find(const std::string& snapshot_id) {
    const MutexLock lock{mutex_};
    const auto found = entries_.find(snapshot_id);
    return found == entries_.end() ? std::nullopt : std::optional{found->second};
  }

  void add(const std::string& snapshot_id, Entry entry) {
    const MutexLock lock{mutex_};
    if (entries_.size() == kMaxEntries) entries_.erase(entries_.begin());
    entries_[snapshot_id] = std::move(entry);
  }

  void clear() {
    const MutexLock lock{mutex_};
    entries_.clear();
  }

  void clear_and_drain() {
    clear();
    readers.drain();
  }

  // Passed from before find() until the data has been read.
  IoGate readers;

 private:
  // Each holds its layers' files open, and a list of their extents.
  static constexpr std::size_t kMaxEntries = 16;

  Mutex mutex_;
  std::map<std::string, Entry> entries_ GUARDED_BY(mutex_);
};

}  // namespace drover
