#pragma once

#include <array>
#include <map>
#include <memory>
#include <vector>

#include "sparse/base/bytes.h"
#include "sparse/base/range.h"
#include "tests/support/rng.h"

namespace drover {

// A sparse file's bytes in memory. Copies share their blocks.
class SparseBytes {
 public:
  std::uint64_t size() const { return size_; }
  std::uint64_t allocated_bytes() const { return blocks_.size() * kBlockBytes; }
  bool is_allocated(std::uint64_t offset) const { return blocks_.contains(offset / kBlockBytes); }
  std::vector<Range> allocated(Range within, std::size_t limit) const;

  void read(std::uint64_t offset, MutableBytes into) const;
  void write(std::uint64_t offset, Bytes data);
  void punch(Range range);
  void resize(std::uint64_t size);

 private:
  using Block = std::array<std::byte, kBlockBytes>;

  std::map<std::uint64_t, std::shared_ptr<const Block>> blocks_;
  std::uint64_t size_ = 0;
};

// A file's content as programs see it, and as a power cut would leave it.
class SimulatedContent {
 public:
  const SparseBytes& visible() const { return visible_; }

  void write(std::uint64_t offset, Bytes data);
  void punch(Range range);
  void resize(std::uint64_t size);
  void sync();
  void flip_bit(std::uint64_t offset, int bit);
  // Keeps any subset of the changes since the last sync. Writes tear between sectors.
  void lose_power(Rng& rng);

 private:
  struct Change {
    enum class Kind : std::uint8_t { kWrite, kPunch, kResize } kind;
    Range range;
    std::string data;
  };

  SparseBytes visible_;
  SparseBytes durable_;
  std::vector<Change> unsynced_;
};

}  // namespace drover
