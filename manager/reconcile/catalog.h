#pragma once

#include <optional>

#include "manager/model/records.h"

namespace drover {

// The records of stored backups follow what the backup target holds. Requests have this done when they need
// it fresh.

// What the target has been found to hold under one name.
struct CatalogEntry {
  std::string volume;
  std::string name;
  // The record before the target was listed, or null. What has happened to it since is newer than the
  // listing.
  const Backup* before = nullptr;
  // With a new id, for the case that it needs a record.
  std::optional<Backup> found;
};

void reconcile_catalog_entry(const Records& records, const CatalogEntry& entry, Changes& changes);

}  // namespace drover
