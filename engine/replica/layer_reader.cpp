#include "engine/replica/layer_reader.h"

#include "engine/layer/chain_extents.h"
#include "engine/replica/file_names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// `value`, holding `pin` for as long as it is used.
template <class T>
std::shared_ptr<const T> with_pin(Pins::Pin pin, std::shared_ptr<const T> value) {
  const auto both =
      std::make_shared<std::pair<Pins::Pin, std::shared_ptr<const T>>>(std::move(pin), std::move(value));
  return {both, both->second.get()};
}

}  // namespace

Result<ChainLocation> LayerReader::locate_chain(const std::string& layer) {
  ChainLocation chain = store_.directory().locate_chain(layer);
  TRY(store_.check_can_open(chain.layers.size()));
  return chain;
}

Result<LayerStore::View> LayerReader::load_view(MutexLock& lock, const std::string& layer) {
  if (layer == store_.volume().head_parent) return store_.chain().below();
  const ChainLocation chain = TRY(locate_chain(layer));
  return store_.load(lock, [&] { return load_chain(store_.fs(), chain); });
}

Result<std::unique_ptr<Source>> LayerReader::open_snapshot(const std::string& snapshot, Backing backing) {
  if (snapshot == kHeadName) TRY(store_.io.checkpoint());
  MutexLock lock{store_.mutex};
  store_.await_query(lock);
  const Catalog& catalog = store_.tree();
  if (catalog.volume.rebuilding) TRY(catalog.check_complete());
  const std::string layer =
      snapshot == kHeadName ? catalog.volume.head : TRY(catalog.find_snapshot(snapshot));
  return open_pinned(lock, layer, {backing});
}

Result<std::unique_ptr<Source>> LayerReader::open_snapshot_by_id(const std::string& id,
                                                                 ChainSelection selection) {
  MutexLock lock{store_.mutex};
  store_.await_query(lock);
  TRY(store_.check_changeable());
  return open_pinned(lock, TRY(store_.tree().find_snapshot_by_id(id)), std::move(selection));
}

Result<std::unique_ptr<Source>> LayerReader::open_pinned(MutexLock& lock, const std::string& layer,
                                                         ChainSelection selection) {
  TRY(store_.directory().check_certain());
  std::string identity = store_.tree().layers.at(layer).record.id;
  if (identity.empty())
    identity = store_.directory().record_file().read().replica_id + "/" +
               snapshot_of_layer(layer).value_or(kHeadName);
  selection.voided = store_.readers_voided.get_token();
  const Pins::Pin pin = store_.pins().add(store_.tree().chain_to(layer));
  const LayerStore::View view = with_pin(pin, TRY(load_view(lock, layer)));
  return store_.load(lock, [&] { return make_chain_source(view, std::move(selection), identity); });
}

Result<std::shared_ptr<const Layer>> LayerReader::open_layer(const std::string& layer, OpenMode mode) {
  MutexLock lock{store_.mutex};
  store_.await_query(lock);
  TRY(store_.directory().check_certain());
  if (!snapshot_of_layer(layer) || !store_.tree().layers.contains(layer) ||
      layer == store_.tree().base_layer())
    return fail(ErrorCode::kNotFound, "there is no sealed layer {}", quote(layer));
  TRY(store_.check_can_open(1));
  const LayerLocation location = store_.directory().locate(layer);
  const Pins::Pin pin = store_.pins().add({layer});
  Layer loaded = TRY(store_.load(lock, [&] { return load_layer(store_.fs(), location, mode); }));
  if (!loaded.sums)
    return fail(ErrorCode::kCorrupt, "{} is missing; restart the replica", sums_path_of(layer));
  return with_pin(pin, std::make_shared<const Layer>(std::move(loaded)));
}

std::shared_ptr<const Layer> LayerReader::backing_layer() {
  const MutexLock lock{store_.mutex};
  return store_.directory().backing().layer;
}

Result<std::unique_ptr<File>> LayerReader::open_backing_for_repair() {
  const MutexLock lock{store_.mutex};
  return store_.fs().open(store_.directory().backing().raw_path, OpenMode::kWrite);
}

Result<std::vector<Range>> LayerReader::snapshot_extents(const std::string& snapshot, const std::string& base,
                                                         std::uint64_t from, std::size_t limit) {
  MutexLock lock{store_.mutex};
  store_.await_query(lock);
  TRY(store_.check_changeable());
  const ChainLocation upper = TRY(locate_chain(TRY(store_.tree().find_snapshot(snapshot))));
  ChainLocation lower{std::make_shared<const ChainView>()};
  if (!base.empty()) lower = TRY(locate_chain(TRY(store_.tree().find_snapshot(base))));
  TRY(store_.check_can_open(upper.layers.size() + lower.layers.size()));
  return store_.load(lock, [&]() -> Result<std::vector<Range>> {
    const LayerStore::View view = TRY(load_chain(store_.fs(), upper));
    const LayerStore::View below = TRY(load_chain(store_.fs(), lower));
    return changed_extents(*view, *below, from, limit);
  });
}

Result<std::vector<std::string>> LayerReader::layers_lacking_sums() {
  const MutexLock lock{store_.mutex};
  std::vector<std::string> lacking;
  if (store_.volume().rebuilding) return lacking;
  for (const auto& [layer, entry] : store_.tree().layers) {
    if (store_.busy.altered.contains(layer) || layer == store_.tree().base_layer()) continue;
    const auto sums = TRY(BlockSums::open(store_.directory().fs(),
                                          store_.directory().path_of(sums_path_of(layer)), OpenMode::kRead));
    if (sums && snapshot_of_layer(layer) && !TRY(sums->is_complete())) lacking.push_back(layer);
  }
  return lacking;
}

Result<void> LayerReader::with_cached_view(const std::string& id,
                                           const std::function<Result<void>(const ViewCache::Entry&)>& use) {
  std::optional<IoGate::Pass> pass{std::in_place, store_.views.readers};
  std::optional<ViewCache::Entry> entry = store_.views.find(id);
  if (!entry) {
    pass.reset();
    const MutexLock filling{cache_fill_mutex_};
    MutexLock lock{store_.mutex};
    store_.await_query(lock);
    TRY(store_.check_changeable());
    entry = store_.views.find(id);
    if (!entry) {
      entry = ViewCache::Entry{.base = store_.state().base};
      entry->view = TRY(load_view(lock, TRY(store_.tree().find_snapshot_by_id(id))));
      // Once a snapshot is removed, its blocks may be freed.
      TRY(store_.check_changeable());
      TRY(store_.tree().find_snapshot_by_id(id));
      store_.views.add(id, *entry);
    }
    pass.emplace(store_.views.readers);
  }
  return use(*entry);
}

Result<void> LayerReader::read_snapshot(const std::string& id, std::span<const Range> ranges,
                                        MutableBytes into) {
  return with_cached_view(id, [&](const ViewCache::Entry& entry) -> Result<void> {
    const ChainView& view = *entry.view;
    std::vector<Range> of_base;
    for (const Range range : ranges) {
      if (range.end > view.size()) return fail(ErrorCode::kInvalid, "a range lies outside the snapshot");
      view.tile(entry.base ? range : Range{}, [&](const Piece& piece) {
        if (piece.file == entry.base.get()) of_base.push_back(piece.range);
        return true;
      });
    }
    if (entry.base) {
      TRY(entry.base->check_writable());
      TRY(entry.base->prepare(of_base));
    }
    for (const Range range : ranges) {
      TRY(read_view(view, range.begin, into.first(range.length())));
      into = into.subspan(range.length());
    }
    return {};
  });
}

Result<std::vector<Extent>> LayerReader::map_snapshot(const std::string& id, Backing backing, Range range,
                                                      std::size_t limit) {
  std::vector<Extent> extents;
  LayerStore::View cached;  // It reads no data, so nobody need wait for it.
  TRY(with_cached_view(id, [&cached](const ViewCache::Entry& entry) {
    cached = entry.view;
    return Result<void>{};
  }));
  const ChainView& view = *cached;
  view.tile(range.clipped_to({0, view.size()}), [&](const Piece& piece) {
    // Zeros differ from what is absent only over a backing file.
    const bool is_absent = piece.state == BlockState::kData
                               ? backing == Backing::kLeaveOut && piece.file == view.backing()
                               : view.backing() == nullptr;
    const BlockState state = is_absent ? BlockState::kAbsent : piece.state;
    if (!extents.empty() && extents.back().state == state) {
      extents.back().range.end = piece.range.end;
      return true;
    }
    if (extents.size() == limit) return false;
    extents.push_back({piece.range, state});
    return true;
  });
  return extents;
}

}  // namespace drover
