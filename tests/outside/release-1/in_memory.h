#pragma once

#include <algorithm>
#include <string>

#include "sparse/transfer/sink.h"
#include "sparse/transfer/source.h"

// These override only what the first release made pure.
namespace outside {

using namespace drover;

// Three blocks: data, a hole, and data.
class MemorySource final : public Source {
 public:
  static constexpr std::uint64_t kSize = 3 * kBlockBytes;
  const std::string content =
      std::string(kBlockBytes, 'a') + std::string(kBlockBytes, '\0') + std::string(kBlockBytes, 'b');

  Offer offer() const override {
    return {.size = kSize, .data_bytes = 2 * kBlockBytes, .identity = "memory"};
  }

  Result<std::vector<Interval>> layout(std::uint64_t from, const std::stop_token& /*stop*/) override {
    return std::vector<Interval>{
        {Range::at(from, kBlockBytes), from == kBlockBytes ? IntervalKind::kHole : IntervalKind::kData}};
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& /*queue*/) override {
    auto next = into.begin();
    for (const Range range : ranges)
      next = std::ranges::copy(bytes_of(content).subspan(range.begin, range.length()), next).out;
    return {};
  }
};

class MemorySink final : public Sink {
 public:
  std::string content;
  bool committed = false;

  Result<Admission> open(const Offer& offer) override {
    content.assign(offer.size, '\0');
    return Admission{.resume_offset = 0, .compare_until = 0, .max_span = kMaxContentBytes};
  }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& /*queue*/) override {
    ByteReader rest{data};
    for (const auto& [range, kind] : intervals) {
      if (kind == IntervalKind::kData)
        std::ranges::copy(text_of(rest.get_bytes(range.length())), &content[range.begin]);
    }
    return {};
  }

  Result<void> read(std::span<const Range> /*ranges*/, MutableBytes /*into*/, IoQueue& /*queue*/) override {
    return fail(ErrorCode::kRefused, "there is nothing to compare");
  }

  Result<void> checkpoint(std::uint64_t /*offset*/) override { return {}; }

  Result<void> commit() override {
    committed = true;
    return {};
  }
};

}  // namespace outside
