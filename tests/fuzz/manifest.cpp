#include "engine/backup/manifest.h"

#include "engine/backup/target.h"
#include "tests/fuzz/fuzz.h"

void drover::fuzz(Bytes input) {
  if (Result<Manifest> manifest = decode_manifest(std::string{text_of(input)})) {
    for (const ChunkEntry& chunk : manifest->chunks) CHECK(!manifest->range_of(chunk).empty());
    CHECK(decode_manifest(encode_manifest(*manifest)));
  }
  if (const Result<BackupTarget> target = parse_backup_target(text_of(input))) {
    const Result<BackupTarget> again = parse_backup_target(target->text());
    CHECK(again && again->text() == target->text());
  }
}
