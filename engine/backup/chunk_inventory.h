#pragma once

#include "engine/backup/repository.h"

namespace drover {

struct ListedChunk {
  ChunkName name{};
  std::uint64_t stored_bytes = 0;
  StorageTier tier = StorageTier::kOnline;
};

// What a target says of one volume's chunks at one moment, without any being read. Safe from any thread.
class ChunkInventory {
 public:
  static Result<ChunkInventory> take(const Repository& repository, const std::string& volume,
                                     const std::stop_token& stop);

  // Null if it is missing.
  const ListedChunk* find(const ChunkName& name) const;
  bool is_marked(const ChunkName& name) const { return marked_.contains(name); }
  // The size of its object. Zero if that is missing, empty, archived or marked as damaged.
  Result<std::uint64_t> reusable_size(const ChunkName& name, const std::stop_token& stop) const;

 private:
  ChunkInventory(Repository repository, std::string volume)
      : repository_{std::move(repository)}, volume_{std::move(volume)} {}

  Repository repository_;
  std::string volume_;
  std::vector<ListedChunk> listed_;  // By name.
  std::set<ChunkName> marked_;
};

}  // namespace drover
