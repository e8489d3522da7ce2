#pragma once

#include <array>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "sparse/base/bytes.h"
#include "sparse/base/range.h"
#include "sparse/base/result.h"

// The one object that makes a backup. docs/backup-format.md has its layout.

namespace drover {

inline constexpr std::uint64_t kBackupFormatVersion = 1;
inline constexpr std::uint64_t kMinChunkBytes = kMiB;
inline constexpr std::uint64_t kMaxChunkBytes = 8 * kMiB;
inline constexpr std::uint64_t kMaxManifestBytes = kGiB;
// As many as always fit into that.
inline constexpr std::uint64_t kMaxChunks = 10'000'000;

// The SHA-256 of a chunk's content.
using ChunkName = std::array<std::byte, 32>;
ChunkName name_of_chunk(Bytes content);
std::optional<ChunkName> parse_chunk_name(std::string_view hex);

struct ChunkEntry {
  std::uint64_t index = 0;
  ChunkName name{};
  // What the source said of it. It only spares the next backup a read.
  std::uint64_t fingerprint = 0;
  // The size of its object, or zero if that is not known. It only tells whether the object may be reused, so
  // the manifest's checksum leaves it out, as the first release's does.
  std::uint64_t stored_bytes = 0;
};

struct BackupName {
  std::string volume;
  std::string backup;

  std::string text() const { return "bk://" + volume + "/" + backup; }
  auto operator<=>(const BackupName&) const = default;
};

struct Manifest {
  BackupName name;
  std::string id;
  std::string volume_id;
  std::string snapshot;  // Empty if it was a temporary one.
  std::string created;   // RFC 3339.
  std::map<std::string, std::string> labels;
  std::uint64_t size = 0;
  std::uint64_t data_bytes = 0;
  std::uint64_t chunk_bytes = kMinChunkBytes;
  // In order. The rest of the volume is zeros.
  std::vector<ChunkEntry> chunks;
  // Of all of the above but the stored sizes.
  std::string checksum;

  Range range_of(const ChunkEntry& chunk) const {
    return Range::at(chunk.index * chunk_bytes, chunk_bytes).clipped_to({0, size});
  }
};

// Fills in the checksum.
std::string encode_manifest(Manifest& manifest);
// Fails with kUnsupported for a newer format, and with kCorrupt for anything else that is wrong.
Result<Manifest> decode_manifest(std::string text);
// Tells a damaged manifest from some other file that has such a name. In doubt it is a manifest.
bool may_be_manifest(std::string_view text);

}  // namespace drover
