#include "engine/backup/removal.h"

#include <algorithm>

#include "sparse/transfer/pipeline.h"

namespace drover {
namespace {

constexpr std::size_t kRemovers = 16;

// Chunks that no manifest has named so far.
struct Unneeded {
  Repository::ChunkListing listing;
  std::set<ChunkName> marked;
  std::size_t taken = 0;
};

class RemovalLane final : public Lane {
 public:
  RemovalLane(ObjectStore& store, const std::string& volume, Unneeded& unneeded, const StoreLease& lease,
              std::stop_token stop)
      : store_{store}, volume_{volume}, unneeded_{unneeded}, lease_{lease}, stop_{std::move(stop)} {}

  Result<bool> take() override {
    const auto& [names, drafts] = unneeded_.listing;
    const std::size_t index = unneeded_.taken++;
    if (index >= names.size() + drafts.size()) return false;
    key_ = index < names.size() ? key_of_chunk(volume_, names[index]) : drafts[index - names.size()];
    return true;
  }
  Result<void> work() override {
    TRY(lease_.check());
    return store_.remove(key_, stop_);
  }
  Result<void> finish() override { return {}; }

 private:
  ObjectStore& store_;
  const std::string& volume_;
  Unneeded& unneeded_;
  const StoreLease& lease_;
  const std::stop_token stop_;
  std::string key_;
};

Result<void> sweep(const Repository& repository, const std::string& volume, const KnownBackups& known,
                   StoreLease& lease) {
  const NestedStop abort{lease.token()};
  Unneeded unneeded{TRY(repository.list_chunks(volume, abort.token()))};
  unneeded.marked = TRY(repository.list_damaged(volume, abort.token()));
  for (const auto& [name, version] : TRY(repository.list_manifests(volume, abort.token()))) {
    // A manifest that someone has copied or renamed keeps its chunks.
    Result<Manifest> other = repository.read_any_manifest(name, abort.token());
    if (!other && other.error().code() == ErrorCode::kExists && !known.contains(name.backup)) continue;
    // It has been deleted meanwhile, if the listing says so too.
    if (!other && other.error().code() == ErrorCode::kNotFound &&
        !TRY(repository.list_manifests(volume, abort.token())).contains(name))
      continue;
    if (!other) return other.error().while_doing(fmt::format("see which chunks {} needs", name.text()));
    std::ranges::sort(other->chunks, {}, &ChunkEntry::name);
    const auto is_needed = [&other](const ChunkName& each) {
      return std::ranges::binary_search(other->chunks, each, {}, &ChunkEntry::name);
    };
    std::erase_if(unneeded.listing.names, is_needed);
    std::erase_if(unneeded.marked, is_needed);
  }
  TRY(lease.cover(run_pipeline(
      [&] {
        return std::make_unique<RemovalLane>(repository.store(), volume, unneeded, lease, abort.token());
      },
      abort.source(), kRemovers)));
  // Last, so that no damaged chunk is ever without its mark.
  for (const ChunkName& name : unneeded.marked) TRY(repository.unmark_damaged(volume, name, abort.token()));
  return {};
}

}  // namespace

Result<void> retire_backup(const Repository& repository, const BackupName& name, const std::string& id,
                           const std::stop_token& stop, const KnownBackups& known) {
  const Result<Manifest> manifest = repository.read_manifest(name, stop);
  if (manifest) return manifest->id == id ? repository.remove_manifest(name, stop) : Result<void>{};
  const ErrorCode code = manifest.error().code();
  if (code == ErrorCode::kNotFound || (code == ErrorCode::kUnsupported && !id.empty())) return {};
  if (code == ErrorCode::kExists)
    return known.contains(name.backup) ? repository.remove_manifest(name, stop) : Result<void>{};
  if (code != ErrorCode::kCorrupt && code != ErrorCode::kUnsupported) return manifest.error();
  return repository.remove_manifest(name, stop);
}

Result<void> sweep_after(const Repository& repository, const BackupName& name, const std::string& id,
                         const std::string& lease_holder, const LeaseTerms& terms,
                         const std::stop_token& stop, const KnownBackups& known) {
  const auto lease =
      TRY(StoreLease::take(repository.store(), name.volume, LeaseKind::kSweep, lease_holder, terms, stop));
  TRY(retire_backup(repository, name, id, stop, known));
  return lease->explain(sweep(repository, name.volume, known, *lease));
}

}  // namespace drover
