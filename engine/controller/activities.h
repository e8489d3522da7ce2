#pragma once

#include <array>
#include <memory>

#include "engine/concurrency/change_signal.h"
#include "sparse/base/mutex.h"
#include "sparse/base/result.h"
#include "sparse/base/time.h"

namespace drover {

// Exports, hashes and scrubs only read sealed layers, and exclude nothing.
enum class Activity : std::uint8_t {
  kClient,
  kSnapshot,
  kRemove,
  kPurge,
  kRevert,
  kExpand,
  kRebuild,
  kClone
};

struct ActivityRule {
  std::string_view name;
  // An x for each activity, in the order above, that may not run beside this one.
  std::string_view excludes;
};

// docs/replication.md has the same table, and a test holds the two together.
// clang-format off
inline constexpr std::array<ActivityRule, 8> kActivityRules{{
    {"NBD client",   "....x..x"},  // A mounted filesystem would corrupt a disk that changed beneath it.
    {"snapshot",     ".......x"},
    {"snapshot rm",  "......xx"},
    {"purge",        "......xx"},
    {"revert",       "x.....xx"},
    {"expand",       "......xx"},
    {"rebuild",      "..xxxx.x"},  // The tree that it copies must hold still.
    {"clone",        "xxxxxxxx"},
}};
// clang-format on

// What is going on in a volume. Safe from any thread.
class Activities {
 public:
  // `changes` is signalled when an activity begins or ends.
  explicit Activities(ChangeSignal& changes) : changes_{changes} {}

  // Ends the activity when its last copy goes.
  using Token = std::shared_ptr<void>;

  // Waits up to `timeout` for what excludes it to end: a client that has just hung up may not have been
  // noticed.
  Result<Token> enter(Activity activity, Duration timeout = std::chrono::seconds{2});
  bool has(Activity activity);

 private:
  ChangeSignal& changes_;
  Mutex mutex_;
  CondVar ended_;
  std::array<std::size_t, kActivityRules.size()> counts_ GUARDED_BY(mutex_){};
};

}  // namespace drover
