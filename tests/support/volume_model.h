#pragma once

#include <gtest/gtest.h>

#include <map>
#include <set>
#include <string>

#include "sparse/base/range.h"

namespace drover {

// What a volume may read as. After a crash, each sector holds any version written since the last flush.
class VolumeModel {
 public:
  explicit VolumeModel(std::string content) : content_{std::move(content)} {}

  const std::string& content() const { return content_; }
  std::uint64_t size() const { return content_.size(); }

  void write(std::uint64_t offset, const std::string& data);
  // A write that failed: it does not show now, but a crash may bring it out.
  void write_in_vain(std::uint64_t offset, const std::string& data);
  void flush();
  void grow(std::uint64_t size) { content_.resize(size); }

  // Accepts `seen` as the content if a crash may have left it. It may change again until the next flush.
  testing::AssertionResult settle_on(const std::string& seen);

 private:
  using Versions = std::map<std::uint64_t, std::set<std::string>>;  // By the sector's offset.

  void write_over_failed_versions(std::uint64_t offset, const std::string& data);

  std::string content_;
  Versions earlier_versions_;
  Versions failed_versions_;  // Those of them that a replica may hold now.
};

// Tells the first offset that differs, where EXPECT_EQ would print megabytes.
testing::AssertionResult same_bytes(const std::string& actual, const std::string& expected);

}  // namespace drover
