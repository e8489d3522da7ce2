#pragma once

#include "engine/replica/seal.h"

namespace drover {

// A layer whose map is known, and whose data is to come from a snapshot elsewhere.
struct NewBase {
  BaseRecord record;  // Without `arrived`.
  std::uint64_t size = 0;
  BlockMap map;
};

// Puts a base into `change`, with a map of the spans that have arrived.
Result<void> put_base(LayerStore& store, TreeChange& change, BaseRecord base, std::uint64_t size,
                      std::span<const Range> arrived) REQUIRES(store.mutex);
// The same for a base without data. It makes the files, under the name of an incoming layer.
Result<void> stage_base(LayerStore& store, TreeChange& change, const NewBase& base) REQUIRES(store.mutex);

// The first layer of a lazy clone, while its data is still arriving.
class LazyBase {
 public:
  explicit LazyBase(LayerStore& store) : store_{store} {}

  // Makes a new replica a lazy clone, wholly or not at all.
  Result<void> create(const NewSnapshot& snapshot, const FlattenOrder& order, const NewBase& base);
  // Null if there is none.
  std::shared_ptr<FillingLayer> get();
  // Makes it an ordinary layer, if all of it has arrived.
  Result<void> finish();

 private:
  LayerStore& store_;
};

}  // namespace drover
