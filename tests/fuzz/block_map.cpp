#include "engine/layer/block_map.h"

#include "tests/fuzz/fuzz.h"

void drover::fuzz(Bytes input) {
  for (const TornTail tail : {TornTail::kIsDamage, TornTail::kIsPossible}) {
    const Result<StoredMap> stored = decode_map_file(input, tail);
    if (!stored) continue;
    const std::string written = encode_map_file(stored->map, stored->layer_size);
    const Result<StoredMap> again = decode_map_file(bytes_of(written), TornTail::kIsDamage);
    CHECK(again && encode_map_file(again->map, again->layer_size) == written);
  }
}
