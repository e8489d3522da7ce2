#include "engine/replica/clone_intake.h"

#include "engine/replica/file_names.h"
#include "engine/replica/link_folder.h"
#include "sparse/base/log.h"

namespace drover {

Result<std::unique_ptr<IncomingSink>> CloneIntake::begin(const ClonePlan& plan) {
  MutexLock lock{store_.mutex};
  store_.await_maintenance(lock);
  const VolumeRecord volume = store_.volume();
  if (volume.rebuilding) TRY(store_.state().serving);
  if (volume.clone.state == CloneState::kInProgress)
    return fail(ErrorCode::kRefused, "a clone is already running");
  if (store_.state().base) return fail(ErrorCode::kRefused, "the target is a lazy clone; flatten it first");
  TRY(check_fits(plan.source_size, volume.size));
  const IoGate::Pause paused{store_.io.gate};
  if (!plan.force && store_.chain().holds_data()) {
    return fail(
        ErrorCode::kRefused,
        "the target is not empty: it already holds data; --force replaces it, and keeps its snapshots");
  }
  TRY(check_new_snapshot(store_, plan.snapshot));
  TRY(store_.check_can_open(2, Headroom::kFull));
  TRY(free_snapshot_name(store_, plan.snapshot));
  TRY(update_record({CloneState::kInProgress, true, plan.snapshot.name, plan.snapshot.source}));
  has_data_ = volume.clone.incomplete;

  IncomingSnapshot incoming{.path = store_.directory().path_of(kIncomingLayer),
                            .max_size = volume.size,
                            .disk_reserve = store_.directory().disk_reserve()};
  if (!volume.backing.path.empty() && !plan.shares_backing) incoming.hole_state = BlockState::kZero;
  incoming.on_open = [this] { has_data_ = true; };
  incoming.install = [this, plan](std::uint64_t size) { return install(plan, size); };
  return make_incoming_sink(store_.directory().fs(), std::move(incoming));
}

bool CloneIntake::may_have_reflinks() {
  const MutexLock lock{store_.mutex};
  return store_.directory().fs().may_share_blocks(store_.directory().path());
}

// The links keep the source from altering the layers meanwhile.
Result<void> CloneIntake::fill_by_reflinks(const ClonePlan& plan, const Linker& link, IncomingSink& sink,
                                           const ProgressHandler& on_progress, const std::stop_token& stop) {
  MutexLock lock{store_.mutex};
  FileSystem& fs = store_.directory().fs();
  const auto folder = TRY(LinkFolder::make(fs, store_.directory().path()));
  auto view = plan.shares_backing ? store_.directory().backing().view : std::make_shared<const ChainView>();
  lock.unlock();
  const LinkedLayers linked = TRY(link(folder->path()));
  if (linked.layers.empty() || !linked.base.layer_id.empty())
    return fail(ErrorCode::kRefused, "the source's data has not all arrived");
  TRY(check_descriptors_free(linked.layers.size() * kFilesPerLayer, Headroom::kHalf));
  for (std::size_t index = 0; index < linked.layers.size(); ++index) {
    const std::string path = folder->layer_path(index);
    Layer layer = TRY(open_mapped_layer(fs, path, map_path_of(path), OpenMode::kRead, TornTail::kIsDamage));
    layer.sums = TRY(BlockSums::open(fs, sums_path_of(path), OpenMode::kRead));
    view = std::make_shared<ChainView>(view->with_layer(layer));
  }
  return sink.take_by_reflinks(std::move(view), on_progress, stop);
}

Result<void> CloneIntake::install(const ClonePlan& plan, std::uint64_t size) {
  const MutexLock lock{store_.mutex};
  const IoGate::Pause paused{store_.io.gate};
  TreeChange change = TRY(plan_first_snapshot(store_, plan.snapshot, kIncomingLayer, size, ""));
  change.dropped.emplace_back(kIncomingLayer);

  return store_.apply_and_reopen(change);
}

void CloneIntake::record_failure(const Error& error) {
  const MutexLock lock{store_.mutex};
  const IoGate::Pause paused{store_.io.gate};
  // It was installed, and what failed came after.
  if (!store_.volume().clone.incomplete) return;
  store_.directory().remember_clone_error(error.message());
  CloneRecord clone = store_.volume().clone;
  clone.incomplete = has_data_;
  log_if_failed(update_record(clone).while_doing("record the clone's failure"));
}

Result<void> CloneIntake::abandon() {
  const MutexLock lock{store_.mutex};
  CloneRecord clone = store_.volume().clone;
  if (!clone.incomplete) return {};
  if (clone.state == CloneState::kInProgress) return fail(ErrorCode::kRefused, "a clone is running");
  // The data goes first, since a full disk has no room for the record until then.
  TRY(store_.directory().remove_layer_files(kIncomingLayer));
  TRY(store_.directory().fs().sync_directory(store_.directory().path_of(".")));
  clone.incomplete = false;
  const IoGate::Pause paused{store_.io.gate};
  return update_record(clone);
}

Result<void> CloneIntake::update_record(const CloneRecord& clone) {
  VolumeRecord volume = store_.volume();
  volume.clone = clone;
  auto updated = store_.directory().update(std::move(volume));
  store_.update_serving_state();
  return updated;
}

}  // namespace drover
