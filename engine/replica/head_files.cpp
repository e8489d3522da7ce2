#include "engine/replica/head_files.h"

#include "engine/head/journaled_head.h"
#include "engine/replica/file_names.h"
#include "engine/replica/replica_directory.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"

namespace drover {
namespace {

std::uint64_t head_number_in(const VolumeRecord& volume) { return number_of_head(volume.head).value_or(0); }

}  // namespace

Result<std::unique_ptr<WritableLayer>> HeadFiles::make_writable(Layer layer) {
  TRY(directory_.check_certain());
  const std::string path = directory_.path_of(directory_.volume().head);
  if (directory_.volume().has_journal() && !layer.sums)
    layer.sums = TRY(BlockSums::open_for_head(directory_.fs(), sums_path_of(path), layer.size));
  return WritableLayer::open(directory_.fs(), path, std::move(layer), directory_.disk_reserve());
}

Result<std::unique_ptr<Head>> HeadFiles::recover() {
  const VolumeRecord& volume = directory_.volume();
  if (!volume.has_journal()) return open_next();
  FileSystem& fs = directory_.fs();
  const std::uint64_t number = head_number_in(volume);
  const LayerLocation location = directory_.locate(volume.head);
  Layer layer = TRY(load_layer(fs, location, OpenMode::kWrite));
  JournalContent content = TRY(read_journal(fs, directory_.journal_location()));
  TRY(Result<void>{content.continuity}.while_doing("read the journal"));
  TRY(check_map_end(fs, location.map_path, layer, content.records.front().checkpoint, number));

  journal_ = TRY(Journal::open(fs, directory_.journal_location(), directory_.disk_reserve(), content));
  layer.sums = TRY(BlockSums::open_for_head(fs, sums_path_of(location.path), layer.size));
  ReplayedJournal replayed;
  TRY(directory_.reserve().with_room([&]() -> Result<void> {
    replayed = TRY(replay_journal(content, number, layer));
    return {};
  }));
  auto writable = TRY(make_writable(std::move(layer)));
  for (const Extent& extent : replayed.extents) writable->record(extent);
  auto head = std::make_unique<JournaledHead>(std::move(writable), number, journal_,
                                              std::move(replayed.state), directory_.reserve());
  TRY(directory_.reserve().with_room([&head] { return head->checkpoint(Checkpoint::kRoutine); }));
  return head;
}

Result<std::unique_ptr<Head>> HeadFiles::open_next() {
  return reopen(TRY(directory_.open_layer(directory_.volume().head, OpenMode::kWrite)));
}

Result<std::unique_ptr<Head>> HeadFiles::reopen(Layer layer, UnsettledBlocks unsettled) {
  layer.sums = nullptr;  // Their file may have to grow.
  auto writable = TRY(make_writable(std::move(layer)));
  if (!directory_.volume().has_journal()) return std::make_unique<Head>(std::move(writable));
  const std::uint64_t number = head_number_in(directory_.volume());
  journal_->end_turn();
  HeadState state = state_after(journal_->checkpoint(), journal_->flush_number(), number);
  state.unsettled = std::move(unsettled);
  return std::make_unique<JournaledHead>(std::move(writable), number, journal_, std::move(state),
                                         directory_.reserve());
}

// Format 1 ignores the new files, so they count only once the record names the new format.
Result<void> HeadFiles::migrate(WritableLayer& head) {
  FileSystem& fs = directory_.fs();
  VolumeRecord volume = directory_.volume();
  volume.format_version = kJournaledFormat;
  volume.journal_id = random_number();
  const JournalRecord first{.checkpoint = {head_number_in(volume), head.size(), TRY(head.map_end())}};
  const std::string sums_path = directory_.path_of(sums_path_of(volume.head));
  TRY(BlockSums::create(fs, sums_path, head.is_empty()));
  auto journal =
      TRY(Journal::create(fs, {directory_.path(), volume.journal_id}, directory_.disk_reserve(), first));
  TRY(fs.sync_directory(directory_.path()));
  for (const char* segment : kJournalSegments) TRY(directory_.watch().add(segment));
  TRY(directory_.update(std::move(volume)));
  journal_ = std::move(journal);
  return {};
}

}  // namespace drover
