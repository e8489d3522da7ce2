#include "manager/reconcile/catalog.h"

namespace drover {
namespace {

bool is_same_manifest(const Backup& known, const Backup& found) {
  if (known.phase() == BackupPhase::COMPLETED) return known.status.checksum() == found.status.checksum();
  return known.phase() == BackupPhase::FAILED && !known.status.version().empty() &&
         are_equal(known.status.error(), found.status.error());
}

}  // namespace

void reconcile_catalog_entry(const Records& records, const CatalogEntry& entry, Changes& changes) {
  const Backup* known = records.backup_named(entry.volume, entry.name);
  if (known == nullptr ? entry.before != nullptr : entry.before == nullptr || *known != *entry.before) return;
  if (known != nullptr && entry.found && is_same_manifest(*known, *entry.found))
    return changes.put(*known).status.set_version(entry.found->status.version());
  // A restore has the manifest in hand, and has to go on pinning the chunks.
  if (known != nullptr && !records.restores_of(*known).empty()) return;
  if (known != nullptr) changes.backups[known->id] = std::nullopt;
  if (entry.found) changes.put(*entry.found);
}

}  // namespace drover
