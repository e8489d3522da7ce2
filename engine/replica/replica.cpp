#include "engine/replica/replica.h"

#include "engine/replica/create_replica.h"
#include "engine/replica/recovery.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

Result<std::unique_ptr<Replica>> open_existing(FileSystem& fs, const std::string& path,
                                               const ReplicaOptions& options, const std::stop_token& stop) {
  ReplicaDirectory directory = TRY(ReplicaDirectory::open(
      fs, path, {.backing_file = options.backing_file, .reserve_bytes = options.reserve_bytes}, stop));
  // A command line from before an expansion is still right.
  if (options.size > directory.volume().size) {
    return fail(ErrorCode::kRefused,
                "its size is {} bytes, not the {} that --size says; `expand` grows a volume",
                directory.volume().size, options.size);
  }
  auto chain = TRY(recover_live_chain(directory));
  return std::make_unique<Replica>(std::move(directory), std::move(chain));
}

}  // namespace

Result<std::unique_ptr<Replica>> Replica::open(FileSystem& fs, const std::string& directory,
                                               const ReplicaOptions& options, const std::stop_token& stop) {
  if (!TRY(holds_replica(fs, directory))) {
    if (options.size == 0) {
      const Error missing = explain_missing_replica(fs, directory);
      if (missing.code() != ErrorCode::kNotFound) return missing;
      return fail(missing.code(), "{}; pass --size to make a new one", missing.message());
    }
    NewReplica replica{options.size};
    if (!options.backing_file.empty()) {
      replica.backing.path = TRY(locate_backing_file(fs, options.backing_file, options.size));
    }
    TRY(create_replica(fs, directory, replica));
  }
  return open_existing(fs, directory, options, stop).while_doing("open the replica " + directory);
}

Replica::Replica(ReplicaDirectory directory, std::unique_ptr<LiveChain> chain)
    : directory_{std::move(directory)}, chain_{std::move(chain)} {
  decide_whether_to_serve();
}

Result<void> Replica::close() {
  const MutexLock changing{change_mutex_};
  const IoGate::Pause paused{io_gate_};
  prepared_.reset();
  TRY(sound_);
  serving_ = sound_ = fail(ErrorCode::kUnavailable, "the replica is closed");
  rebuilding_ = false;
  if (base_) log_if_failed(base_->flush());
  TRY(directory_.reserve().with_room([this] { return chain_->head().flush_and_compact(); }));
  VolumeRecord volume = directory_.volume();
  volume.dirty = false;
  return directory_.update(std::move(volume));
}

Result<void> Replica::read(std::uint64_t offset, MutableBytes into) {
  guests_->note_request();
  const IoGate::Pass pass{io_gate_};
  TRY(serving_);
  TRY(await_base(Range::at(offset, into.size())));
  return chain_->read(offset, into);
}

namespace {

// The rest of a block would have to come from layers that have not arrived.
Result<void> check_write(const Result<void>& serving, bool rebuilding, Range range, std::uint64_t size) {
  if (!rebuilding) return serving;
  if (range == range.blocks_touched().clipped_to({0, size})) return {};
  return fail(ErrorCode::kRefused, "a rebuilding replica takes only whole blocks");
}

}  // namespace

Result<void> Replica::write(std::uint64_t offset, Bytes data) {
  guests_->note_request();
  const IoGate::Pass pass{io_gate_};
  TRY(directory_.watch().last_verdict());
  TRY(check_write(serving_, rebuilding_, Range::at(offset, data.size()), size_));
  TRY(await_edges(Range::at(offset, data.size())));
  return chain_->write(offset, data);
}

bool Replica::read_at_once(std::uint64_t offset, MutableBytes into) {
  guests_->note_request();
  if (!io_gate_.try_enter()) return false;
  const IoGate::Pass pass{io_gate_, std::adopt_lock};
  return serving_ && !base_ && chain_->read_if_cached(offset, into);
}

std::optional<Result<void>> Replica::write_at_once(std::uint64_t offset, Bytes data) {
  guests_->note_request();
  if (!io_gate_.try_enter()) return std::nullopt;
  const IoGate::Pass pass{io_gate_, std::adopt_lock};
  if (!serving_ || !directory_.watch().last_verdict() || (offset | data.size()) % kBlockBytes != 0)
    return std::nullopt;
  return chain_->write(offset, data);
}

Result<void> Replica::write_zeros(Range range, Space space) {
  guests_->note_request();
  const IoGate::Pass pass{io_gate_};
  TRY(directory_.watch().last_verdict());
  TRY(check_write(serving_, rebuilding_, range, size_));
  TRY(await_edges(range));
  return chain_->write_zeros(range, space);
}

Result<std::vector<Interval>> Replica::layout(Range range, std::size_t limit) {
  const IoGate::Pass pass{io_gate_};
  TRY(serving_);
  return chain_->layout(range, limit);
}

Result<void> Replica::flush() {
  const IoGate::Pass pass{io_gate_};
  return flush_head();
}

Result<void> Replica::flush_head() {
  TRY(sound_);
  if (base_) TRY(base_->check_writable());
  TRY(directory_.reserve().with_room([this] { return chain_->head().flush(); }));
  // Afterwards, or the files could go between the check and the sync.
  return check_files();
}

Result<void> Replica::check_files() { return directory_.watch().check(); }

Catalog Replica::catalog() {
  const MutexLock changing{change_mutex_};
  Catalog catalog = directory_.catalog();
  if (const auto info = chain_->head().file().info()) {
    catalog.layers.at(catalog.volume.head).allocated_bytes = info->allocated_bytes;
  }
  if (const std::string base = catalog.base_layer(); base_ && !base.empty()) {
    if (const auto info = base_->info()) catalog.layers.at(base).allocated_bytes = info->allocated_bytes;
  }
  return catalog;
}

bool Replica::head_is_empty() {
  const IoGate::Pass pass{io_gate_};
  return chain_->head().is_empty();
}

Result<void> Replica::check_sound() {
  const MutexLock changing{change_mutex_};
  TRY(sound_);
  TRY(directory_.check_certain());
  TRY(directory_.watch().last_verdict());
  if (last_patch_) TRY(last_patch_->check_writable());
  if (base_) TRY(base_->check_writable());
  return chain_->head().check_writable();
}

Result<void> Replica::amend(const std::function<void(VolumeRecord&)>& edit) {
  const MutexLock changing{change_mutex_};
  VolumeRecord volume = directory_.volume();
  edit(volume);
  return directory_.update(std::move(volume));
}

Result<void> Replica::expand(std::uint64_t size) {
  const MutexLock changing{change_mutex_};
  TRY(check_changeable());
  TRY(check_volume_size(size));
  if (size == size_) return {};
  if (size < size_) {
    return fail(ErrorCode::kRefused, "a volume cannot shrink: it has {} bytes, more than {}", size_.load(),
                size);
  }
  const IoGate::Pause paused{io_gate_};
  TRY(flush_head());
  TreeChange change{.volume = directory_.volume()};
  change.volume.size = change.edit(directory_.catalog(), change.volume.head).size = size;
  return reopen_head(apply(change), [this] { return chain_->below(); });
}

Result<void> Replica::check_changeable(bool even_while_rebuilding) const {
  TRY(directory_.check_certain());
  return even_while_rebuilding && rebuilding_ ? Result<void>{} : serving_;
}

Result<void> Replica::apply(const TreeChange& change) {
  // It was staged from the head as it is now.
  const std::string& head = directory_.volume().head;
  if (change.volume.head != head || change.volume.size != size_) prepared_.reset();
  forget_views();
  hidden_.clear();
  return directory_.apply(change);
}

Result<std::string> Replica::unused_head_name() const {
  std::uint64_t number = number_of_head(directory_.volume().head).value_or(0) + 1;
  while (TRY(directory_.fs().exists(directory_.path_of(head_layer_name(number))))) ++number;
  return head_layer_name(number);
}

Result<void> Replica::reopen_head(Result<void> changed,
                                  const std::function<Result<std::shared_ptr<const ChainView>>()>& below) {
  const SpareDescriptors spares;
  hidden_.clear();
  if (changed) {
    changed = [&]() -> Result<void> {
      auto view = TRY(below());
      chain_ = std::make_unique<LiveChain>(std::move(view),
                                           TRY(directory_.open_writable(directory_.volume().head)));
      return {};
    }();
    if (!changed)
      changed = sound_ = fail(ErrorCode::kIo, "restart the replica: {}", changed.error().message());
  }
  decide_whether_to_serve();
  return changed;
}

Result<void> Replica::reopen_below(Result<void> changed) {
  if (changed) {
    const auto below = directory_.view_at(directory_.volume().head_parent);
    if (below) chain_->set_below(*below);
    if (!below) changed = sound_ = fail(ErrorCode::kIo, "restart the replica: {}", below.error().message());
  }
  decide_whether_to_serve();
  return changed;
}

void Replica::decide_whether_to_serve() {
  if (std::exchange(base_, directory_.base()) != directory_.base() && base_ && reader_for_)
    base_->connect(reader_for_(directory_.volume()));
  if (sound_) sound_ = directory_.check_certain();
  serving_ = sound_ ? directory_.catalog().check_complete() : sound_;
  rebuilding_ = sound_ && directory_.volume().rebuilding;
  size_ = chain_->head().size();
}

}  // namespace drover
