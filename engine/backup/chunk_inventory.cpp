#include "engine/backup/chunk_inventory.h"

#include <algorithm>

namespace drover {

Result<ChunkInventory> ChunkInventory::take(const Repository& repository, const std::string& volume,
                                            const std::stop_token& stop) {
  ChunkInventory inventory{repository, volume};
  const auto note = [&listed = inventory.listed_](const ChunkName& name, const ObjectInfo& object) {
    listed.push_back({name, object.size, object.tier});
  };
  TRY(repository.for_each_chunk(volume, note, stop));
  std::ranges::sort(inventory.listed_, {}, &ListedChunk::name);
  inventory.marked_ = TRY(repository.list_damaged(volume, stop));
  return inventory;
}

const ListedChunk* ChunkInventory::find(const ChunkName& name) const {
  const auto found = std::ranges::lower_bound(listed_, name, {}, &ListedChunk::name);
  return found == listed_.end() || found->name != name ? nullptr : &*found;
}

Result<std::uint64_t> ChunkInventory::reusable_size(const ChunkName& name,
                                                    const std::stop_token& stop) const {
  const ListedChunk* chunk = find(name);
  if (chunk == nullptr || is_marked(name) || chunk->tier == StorageTier::kArchived) return std::uint64_t{0};
  if (chunk->tier == StorageTier::kUnknown &&
      TRY(repository_.store().is_archived(key_of_chunk(volume_, name), stop)))
    return std::uint64_t{0};
  return chunk->stored_bytes;
}

}  // namespace drover
