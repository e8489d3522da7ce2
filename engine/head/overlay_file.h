#pragma once

#include <map>
#include <memory>

#include "sparse/disk/file.h"

namespace drover {

// A file that is only read, with writes that stay in memory. A reader replays a journal on one. It is safe
// from any thread once it has been frozen, after which writes fail.
class OverlayFile final : public File {
 public:
  explicit OverlayFile(std::shared_ptr<File> below) : below_{std::move(below)} {}

  void freeze() { is_frozen_ = true; }

  const std::string& path() const override { return below_->path(); }
  Result<FileInfo> info() override { return below_->info(); }
  Result<void> read(std::uint64_t offset, MutableBytes into) override;
  Result<void> write(std::uint64_t offset, Bytes data) override;
  Result<void> punch(Range /*range*/) override { return read_only(); }
  Result<void> discard(Range /*range*/) override { return read_only(); }
  Result<void> reserve(Range /*range*/) override { return read_only(); }
  Result<void> resize(std::uint64_t /*size*/) override { return read_only(); }
  Result<void> sync() override { return {}; }
  Result<std::vector<Range>> allocated(Range /*within*/, std::size_t /*limit*/,
                                       Reserved /*reserved*/) override {
    return read_only();
  }
  int direct_descriptor() override { return blocks_.empty() ? below_->direct_descriptor() : -1; }

 private:
  Error read_only() const;

  const std::shared_ptr<File> below_;
  std::map<std::uint64_t, std::string> blocks_;  // By offset.
  bool is_frozen_ = false;
};

}  // namespace drover
