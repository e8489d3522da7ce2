#include "engine/replica/upgrade.h"

#include "sparse/disk/descriptors.h"

namespace drover {
namespace {

// Writes to them wait meanwhile.
constexpr std::uint64_t kBytesSummedAtOnce = 256 * kKiB;

}  // namespace

Result<void> upgrade_replica(LayerStore& store) {
  TRY(store.io.flush());
  const MutexLock lock{store.mutex};
  if (store.volume().format_version == kNewestFormat) return {};
  TRY(store.directory().check_certain());
  TRY(store.check_can_open(2));  // The head's sums, and the journal.
  store.exchange_prepared(nullptr);
  const IoGate::Pause paused{store.io.gate};
  TRY(store.io.checkpoint_while_paused(Checkpoint::kInPause));
  LiveChain& chain = store.chain();
  return store.reopen(store.heads.migrate(chain.head_layer()),
                      [&]() REQUIRES(store.mutex) -> Result<std::unique_ptr<LiveChain>> {
                        return std::make_unique<LiveChain>(
                            chain.below(), TRY(store.heads.reopen(std::move(chain.head_layer()).release())));
                      });
}

Result<void> complete_head_sums(IoPath& io, const std::stop_token& stop) {
  std::shared_ptr<File> first_head;
  bool is_done = false;
  for (std::uint64_t offset = 0; !is_done;) {
    if (stop.stop_requested()) return cancelled();
    TRY(io.with_chain([&](LiveChain& chain) -> Result<void> {
      WritableLayer& layer = chain.head_layer();
      JournaledHead* const head = chain.journaled_head();
      if (!first_head) first_head = layer.shared_file();
      is_done = head == nullptr || TRY(layer.sums().is_complete()) || layer.shared_file() != first_head;
      if (is_done) return {};
      const Range rest{offset, round_up(layer.size(), kBlockBytes)};
      is_done = rest.empty();
      if (is_done) return head->mark_sums_complete();
      auto [range, state] = layer.extents(rest, 1).front();
      if (state == BlockState::kData) range.end = std::min(range.end, range.begin + kBytesSummedAtOnce);
      offset = range.end;
      return state == BlockState::kData ? head->take_missing_sums(range) : Result<void>{};
    }));
  }
  return {};
}

}  // namespace drover
