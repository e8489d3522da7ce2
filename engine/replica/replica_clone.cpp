// A replica as the target of a clone.

#include "engine/replica/incoming_snapshot.h"
#include "engine/replica/replica.h"
#include "sparse/base/log.h"

namespace drover {

namespace {

Result<void> check_fits(std::uint64_t snapshot_size, std::uint64_t volume_size) {
  if (snapshot_size <= volume_size) return {};
  return fail(ErrorCode::kRefused,
              "the target is too small: its size, {} bytes, is smaller than the snapshot's {}", volume_size,
              snapshot_size);
}

}  // namespace

Result<std::unique_ptr<IncomingSink>> Replica::begin_clone(const ClonePlan& plan) {
  const MutexLock changing{change_mutex_};
  const VolumeRecord volume = directory_.volume();
  if (volume.rebuilding) TRY(serving_);
  if (volume.clone.state == CloneState::kInProgress)
    return fail(ErrorCode::kRefused, "a clone is already running");
  if (base_) return fail(ErrorCode::kRefused, "the target is a lazy clone; flatten it first");
  TRY(check_fits(plan.source_size, volume.size));
  const IoGate::Pause paused{io_gate_};
  if (!plan.force && chain_->holds_data()) {
    return fail(
        ErrorCode::kRefused,
        "the target is not empty: it already holds data; --force replaces it, and keeps its snapshots");
  }
  TRY(check_new_snapshot(plan.snapshot));
  TRY(check_can_open(2, Headroom::kFull));
  TRY(free_snapshot_name(plan.snapshot));
  TRY(update_clone({CloneState::kInProgress, true, plan.snapshot.name, plan.snapshot.source}));
  clone_has_data_ = volume.clone.incomplete;

  IncomingSnapshot incoming{.path = directory_.path_of(kIncomingLayer),
                            .max_size = volume.size,
                            .disk_reserve = directory_.disk_reserve()};
  if (!volume.backing.path.empty() && !plan.shares_backing) incoming.hole_state = BlockState::kZero;
  incoming.on_open = [this] {
    const MutexLock lock{change_mutex_};
    clone_has_data_ = true;
  };
  incoming.install = [this, plan](std::uint64_t size) {
    const MutexLock lock{change_mutex_};
    const IoGate::Pause pause{io_gate_};
    return install_clone(plan, size);
  };
  return make_incoming_sink(directory_.fs(), std::move(incoming));
}

bool Replica::may_have_reflinks() {
  const MutexLock changing{change_mutex_};
  return directory_.fs().may_share_blocks(directory_.path());
}

// The links keep the source from altering the layers meanwhile.
Result<void> Replica::clone_by_reflinks(const ClonePlan& plan, const Linker& link, IncomingSink& sink,
                                        const ProgressHandler& on_progress, const std::stop_token& stop) {
  MutexLock changing{change_mutex_};
  FileSystem& fs = directory_.fs();
  const auto folder = TRY(LinkFolder::make(fs, directory_.path()));
  auto view = plan.shares_backing ? directory_.backing().view : std::make_shared<const ChainView>();
  changing.unlock();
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

Result<void> Replica::install_clone(const ClonePlan& plan, std::uint64_t size) {
  TreeChange change = TRY(plan_first_snapshot(plan.snapshot, kIncomingLayer, size, ""));
  change.dropped.emplace_back(kIncomingLayer);

  return reopen_head(apply(change), [this] { return directory_.view_at(directory_.volume().head_parent); });
}

Result<void> Replica::check_is_new(const NewSnapshot& snapshot, std::uint64_t size) {
  TRY(check_changeable());
  if (directory_.catalog().layers.size() > 1 || !chain_->head().is_empty())
    return fail(ErrorCode::kRefused, "the target is not empty: a linked or lazy clone needs new replicas");
  TRY(check_fits(size, size_));
  return check_new_snapshot(snapshot);
}

Result<TreeChange> Replica::plan_first_snapshot(const NewSnapshot& snapshot, const std::string& from,
                                                std::uint64_t size, const std::string& parent) const {
  TreeChange change = TRY(plan_seal(snapshot, from, size, parent));
  change.volume.clone = {CloneState::kComplete, false, snapshot.name, snapshot.source};
  return change;
}

void Replica::fail_clone(const Error& error) {
  const MutexLock changing{change_mutex_};
  const IoGate::Pause paused{io_gate_};
  // It was installed, and what failed came after.
  if (!directory_.volume().clone.incomplete) return;
  directory_.remember_clone_error(error.message());
  CloneRecord clone = directory_.volume().clone;
  clone.incomplete = clone_has_data_;
  log_if_failed(update_clone(clone).while_doing("record the clone's failure"));
}

Result<void> Replica::abandon_clone() {
  const MutexLock changing{change_mutex_};
  CloneRecord clone = directory_.volume().clone;
  if (!clone.incomplete) return {};
  if (clone.state == CloneState::kInProgress) return fail(ErrorCode::kRefused, "a clone is running");
  // The data goes first, since a full disk has no room for the record until then.
  TRY(directory_.remove_layer_files(kIncomingLayer));
  TRY(directory_.fs().sync_directory(directory_.path_of(".")));
  clone.incomplete = false;
  const IoGate::Pause paused{io_gate_};
  return update_clone(clone);
}

Result<void> Replica::update_clone(const CloneRecord& clone) {
  VolumeRecord volume = directory_.volume();
  volume.clone = clone;
  auto updated = directory_.update(std::move(volume));
  decide_whether_to_serve();
  return updated;
}

}  // namespace drover
