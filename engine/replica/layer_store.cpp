#include "engine/replica/layer_store.h"

#include "engine/replica/file_names.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

// A controller commits within moments of preparing, unless it has died.
constexpr Duration kCommitWindow = std::chrono::seconds{2};

}  // namespace

LayerStore::LayerStore(ReplicaDirectory& directory, HeadFiles& head_files, std::unique_ptr<LiveChain> chain,
                       IoPath& io_path, std::shared_ptr<ReplicaSignals> signals)
    : io{io_path},
      heads{head_files},
      directory_{directory},
      signals_{std::move(signals)},
      state_{std::move(chain)},
      pins_{signals_} {
  const MutexLock lock{mutex};
  const IoGate::Pause paused{io.gate};
  update_serving_state();
}

Catalog LayerStore::catalog() {
  MutexLock lock{mutex};
  Catalog catalog = tree();
  copy_membership_keys(directory_.record_file().read(), catalog.volume);
  const std::shared_ptr<File> head = chain().head_layer().shared_file();
  const std::shared_ptr<File> base = state_.base;
  lock.unlock();  // A stat may wait for the disk.
  const auto measure = [&catalog](const std::string& layer, File& file) {
    if (const auto info = file.info()) catalog.layers.at(layer).allocated_bytes = info->allocated_bytes;
  };
  measure(catalog.volume.head, *head);
  if (const std::string layer = catalog.base_layer(); base && !layer.empty()) measure(layer, *base);
  return catalog;
}

Result<void> LayerStore::check_sound() {
  const MutexLock lock{mutex};
  TRY(state_.sound);
  TRY(directory_.check_certain());
  TRY(directory_.watch().last_verdict());
  if (state_.base) TRY(state_.base->check_writable());
  return chain().head_layer().check_writable();
}

Result<void> LayerStore::amend(const std::function<void(VolumeRecord&)>& edit) {
  const MutexLock lock{mutex};
  VolumeRecord record = volume();
  edit(record);
  Result<void> updated = directory_.update(std::move(record));
  changes().notify();
  return updated;
}

void LayerStore::read_bases_with(const ReaderFactory& reader_for) {
  const MutexLock lock{mutex};
  reader_for_ = reader_for;
  if (state_.base) reader_for ? state_.base->connect(reader_for(volume())) : state_.base->disconnect();
}

Result<void> LayerStore::close() {
  const MutexLock lock{mutex};
  views.clear_and_drain();
  const IoGate::Pause paused{io.gate};
  exchange_prepared(nullptr);
  TRY(state_.sound);
  state_.sound = fail(ErrorCode::kUnavailable, "the replica is closed");
  update_serving_state();
  if (state_.base) log_if_failed(state_.base->flush());
  TRY(io.checkpoint_for_closing());
  VolumeRecord record = volume();
  record.dirty = false;
  return directory_.update(std::move(record));
}

Result<void> LayerStore::check_changeable(bool even_while_rebuilding) {
  TRY(directory_.check_certain());
  return even_while_rebuilding && state_.is_rebuilding ? Result<void>{} : state_.serving;
}

Result<void> LayerStore::check_can_open(std::size_t layers, Headroom headroom) {
  if (check_descriptors_free(layers * kFilesPerLayer, headroom)) return {};
  views.clear();
  return check_descriptors_free(layers * kFilesPerLayer, headroom);
}

Result<bool> LayerStore::shares_any(const std::vector<std::string>& layers) {
  for (const std::string& layer : layers) {
    if (layer != volume().head && TRY(directory_.is_shared(layer))) return true;
  }
  return false;
}

Result<std::string> LayerStore::unused_head_name() {
  std::uint64_t number = number_of_head(volume().head).value_or(0) + 1;
  while (TRY(fs().exists(directory_.path_of(head_layer_name(number))))) ++number;
  return head_layer_name(number);
}

Result<LayerStore::View> LayerStore::open_view(const std::string& layer) {
  TRY(check_can_open(tree().chain_to(layer).size()));
  return directory_.view_at(layer);
}

// A stream of queries must not starve maintenance.
void LayerStore::await_query(MutexLock& lock) {
  turn_changed_.wait(lock, [this]() REQUIRES(mutex) { return waiting_maintenance_ == 0; });
}

void LayerStore::await_maintenance(MutexLock& lock) {
  const auto commit_deadline = [this]() REQUIRES(mutex) {
    return prepared_ ? prepared_->prepared_at + kCommitWindow : Clock::time_point{};
  };
  ++waiting_maintenance_;
  do {
    turn_changed_.wait_until(lock, {}, commit_deadline(), [this]() REQUIRES(mutex) { return !prepared_; });
    turn_changed_.wait(lock, [this]() REQUIRES(mutex) { return loads_ == 0; });
  } while (monotonic_now() < commit_deadline());
  if (--waiting_maintenance_ == 0) turn_changed_.notify_all();
}

Result<void> LayerStore::apply(const TreeChange& change) {
  // It was staged from the head as it is now.
  if (change.volume.head != volume().head || change.volume.size != io.size()) exchange_prepared(nullptr);
  views.clear();
  advance_generation();
  return directory_.apply(change);
}

void LayerStore::advance_generation() {
  ++generation_;
  changes().notify();
}

std::unique_ptr<PreparedSnapshot> LayerStore::exchange_prepared(std::unique_ptr<PreparedSnapshot> prepared) {
  turn_changed_.notify_all();
  signals_->activity.notify();
  return std::exchange(prepared_, std::move(prepared));
}

Result<void> LayerStore::reopen(Result<void> changed,
                                const std::function<Result<std::unique_ptr<LiveChain>>()>& open) {
  const SpareDescriptors spares;
  advance_generation();
  if (changed) {
    Result<std::unique_ptr<LiveChain>> opened = open();
    opened ? void(state_.chain = std::move(*opened)) : void(changed = fail_for_good(opened.error()));
  }
  update_serving_state();
  return changed;
}

Result<void> LayerStore::reopen_head(Result<void> changed, const std::function<Result<View>()>& below) {
  return reopen(std::move(changed), [&]() REQUIRES(mutex) -> Result<std::unique_ptr<LiveChain>> {
    View view = TRY(below());
    return std::make_unique<LiveChain>(std::move(view), TRY(heads.open_next()));
  });
}

Result<void> LayerStore::apply_and_reopen(const TreeChange& change) {
  return reopen_head(apply(change), [this] { return directory_.view_at(directory_.volume().head_parent); });
}

void LayerStore::switch_view(View below) {
  const View retired = chain().below();  // Freed after the pause.
  const IoGate::Pause paused{io.gate};
  chain().set_below(std::move(below));
  update_serving_state();
}

Result<void> LayerStore::reload_view() {
  const Result<View> below = directory_.view_at(volume().head_parent);
  const Result<void> reloaded = below ? Result<void>{} : fail_for_good(below.error());
  switch_view(below ? *below : chain().below());
  return reloaded;
}

Error LayerStore::fail_for_good(const Error& cause) {
  state_.sound = fail(ErrorCode::kIo, "restart the replica: {}", cause.message());
  return state_.sound.error();
}

void LayerStore::update_serving_state() {
  if (std::exchange(state_.base, directory_.base()) != directory_.base() && state_.base && reader_for_)
    state_.base->connect(reader_for_(volume()));
  if (state_.sound) state_.sound = directory_.check_certain();
  state_.serving = state_.sound ? tree().check_complete() : state_.sound;
  state_.is_rebuilding = state_.sound && volume().rebuilding;
  if (!state_.serving) views.clear();
  io.install(state_);
  changes().notify();
}

}  // namespace drover
