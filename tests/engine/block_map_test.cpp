#include "engine/layer/block_map.h"

#include "tests/support/expect.h"

namespace drover {
namespace {

struct MapFile : testing::Test {
  std::string first = encode_first();
  std::string whole =
      first + encode_map_changes(std::array{Extent{{0, 4096}, BlockState::kZero}}, kMiB, first.size());

  static std::string encode_first() {
    BlockMap map;
    map.assign({0, 8192}, BlockState::kData);
    return encode_map_file(map, kMiB);
  }
};

TEST_F(MapFile, AppliesItsRecordsInOrder) {
  const BlockMap map = must(decode_map_file(bytes_of(whole), TornTail::kIsDamage)).map;
  EXPECT_EQ(map.end_of_run(0, BlockState::kZero), 4096U);
  EXPECT_EQ(map.end_of_run(4096, BlockState::kData), 8192U);
}

TEST_F(MapFile, IgnoresATornLastRecordOnlyWhereACrashExplainsIt) {
  for (std::size_t length = first.size() + 1; length < whole.size(); ++length) {
    const Bytes torn = bytes_of(whole).first(length);
    EXPECT_EQ(must(decode_map_file(torn, TornTail::kIsPossible)).valid_bytes, first.size());
    EXPECT_TRUE(fails_with(decode_map_file(torn, TornTail::kIsDamage), "damaged"));
  }
}

TEST_F(MapFile, NoticesAnyFlippedByte) {
  for (std::size_t at = 0; at < whole.size(); ++at) {
    std::string damaged = whole;
    damaged[at] ^= 1;
    const TornTail tail = at < first.size() ? TornTail::kIsPossible : TornTail::kIsDamage;
    EXPECT_TRUE(fails_with(decode_map_file(bytes_of(damaged), tail), "damaged")) << at;
  }
}

}  // namespace
}  // namespace drover
