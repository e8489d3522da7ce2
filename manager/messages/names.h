#pragma once

#include <string>
#include <string_view>

#include "sparse/base/result.h"

namespace drover {

inline constexpr std::size_t kMaxRecordNameBytes = 128;
// With room for what the manager adds to a volume's name to name its snapshots, replicas and processes.
inline constexpr std::size_t kMaxDerivedNameBytes = 160;

// These names go into paths and URLs: ASCII letters, digits, ".", "_" and "-", starting with a letter or
// digit.
Result<void> check_record_name(std::string_view name, std::size_t limit = kMaxRecordNameBytes);

struct DataSource {
  std::string volume;
  // Both empty for the live volume.
  std::string snapshot;
  std::string backup;

  bool is_live() const { return snapshot.empty() && backup.empty(); }

  std::string text() const;
};

// vol://VOLUME, snap://VOLUME/SNAPSHOT or bk://VOLUME/BACKUP.
Result<DataSource> parse_data_source(std::string_view text);

// In any letter case. Longhorn's linked-clone is linked.
Result<std::string> parse_clone_mode(std::string_view text);

// The snapshot in which the volume that a lazy recovery has replaced keeps its last content.
std::string snapshot_before_recovery(const std::string& volume_id);

}  // namespace drover
