#include "engine/replica/layer_location.h"

#include "engine/head/journal_replay.h"

namespace drover {
namespace {

// One who ignores the checksums is saving what can be saved, and gets as much as can be read.
Result<void> replay_for_reader(FileSystem& fs, const LayerLocation& location, const JournalLocation& journal,
                               Layer& head) {
  Result<JournalContent> content = read_journal(fs, journal);
  const bool checks = !location.sums_path.empty();
  if (!content && !checks) return {};
  if (!content) return content.error();
  if (checks) {
    TRY(Result<void>{content->continuity}.while_doing("read the journal"));
    TRY(check_map_end(fs, location.map_path, head, content->records.front().checkpoint,
                      location.head_number));
  }
  const std::string sums_path = sums_path_of(location.path);
  std::shared_ptr<File> sums;
  if (checks && TRY(fs.exists(sums_path))) sums = TRY(fs.open(sums_path, OpenMode::kRead));
  return replay_journal_in_memory(std::move(*content), location.head_number, head, std::move(sums));
}

}  // namespace

Result<Layer> load_layer(FileSystem& fs, const LayerLocation& location, OpenMode mode) {
  if (location.map_path.empty()) return open_unmapped_layer(fs, location.path, Reserved::kIsData);
  if (location.base) return location.base->as_layer();
  Layer layer = TRY(open_mapped_layer(fs, location.path, location.map_path, mode, location.torn_tail));
  if (location.journal) {
    TRY(replay_for_reader(fs, location, *location.journal, layer));
  } else if (!location.sums_path.empty()) {
    layer.sums = TRY(BlockSums::open(fs, location.sums_path, location.sums_mode, location.missing_sums));
  }
  return layer;
}

Result<std::shared_ptr<const ChainView>> load_chain(FileSystem& fs, const ChainLocation& chain) {
  std::shared_ptr<const ChainView> view = chain.backing;
  for (const LayerLocation& location : chain.layers)
    view = std::make_shared<ChainView>(view->with_layer(TRY(load_layer(fs, location))));
  return view;
}

}  // namespace drover
