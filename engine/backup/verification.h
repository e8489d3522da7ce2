#pragma once

#include "engine/backup/repository.h"
#include "sparse/transfer/source.h"

// Reading a backup back, and uploading its damaged chunks again. The damage marks in the target carry what
// the first has found to the second. Equal chunks are one object, and count once.

namespace drover {

struct DamageTally {
  std::uint64_t total = 0;
  std::uint64_t checked = 0;
  std::uint64_t damaged = 0;
  std::uint64_t healed = 0;
  // What is wrong with the first chunk that is still damaged.
  std::string first_damage;
  // Why the damage could not be marked, if so.
  std::string marking_error;
};
// Is called from any thread, one call at a time.
using DamageHandler = std::function<void(const DamageTally&)>;

// Reads every chunk but the first `checked_before`, marks those that are damaged, and unmarks the others.
Result<DamageTally> verify_backup(const Repository& repository, const Manifest& manifest,
                                  std::uint64_t checked_before, const DamageHandler& on_progress,
                                  const std::stop_token& stop);

// Uploads each marked chunk that `source` has in the same place, and reads it back. The caller holds a lease.
Result<DamageTally> heal_backup(const Repository& repository, const Manifest& manifest, Source& source,
                                const DamageHandler& on_progress, const std::stop_token& stop);

}  // namespace drover
