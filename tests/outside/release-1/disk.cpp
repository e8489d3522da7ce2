#include <array>

#include "parts.h"
#include "sparse/disk/file.h"
#include "sparse/disk/file_system.h"
#include "sparse/disk/io_queue.h"
#include "sparse/disk/posix_file.h"

namespace outside {
namespace {

using namespace drover;

// These three override only what the first release made pure.
class CountingFile final : public File {
 public:
  CountingFile(std::unique_ptr<File> inner, int& syncs) : inner_{std::move(inner)}, syncs_{syncs} {}

  const std::string& path() const override { return inner_->path(); }
  Result<FileInfo> info() override { return inner_->info(); }
  Result<void> read(std::uint64_t offset, MutableBytes into) override { return inner_->read(offset, into); }
  Result<void> write(std::uint64_t offset, Bytes data) override { return inner_->write(offset, data); }
  Result<void> punch(Range range) override { return inner_->punch(range); }
  Result<void> discard(Range range) override { return inner_->discard(range); }
  Result<void> reserve(Range range) override { return inner_->reserve(range); }
  Result<void> resize(std::uint64_t size) override { return inner_->resize(size); }
  Result<void> sync() override {
    ++syncs_;
    return inner_->sync();
  }
  Result<std::vector<Range>> allocated(Range within, std::size_t limit, Reserved reserved) override {
    return inner_->allocated(within, limit, reserved);
  }

 private:
  std::unique_ptr<File> inner_;
  int& syncs_;
};

struct OwnLock final : FileLock {
  std::unique_ptr<FileLock> inner;
};

class CountingFileSystem final : public FileSystem {
 public:
  int syncs = 0;

  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override {
    return std::make_unique<CountingFile>(TRY(open_posix_file(path, mode)), syncs);
  }
  Result<std::unique_ptr<FileLock>> lock(const std::string& path, LockMode mode) override {
    auto own = std::make_unique<OwnLock>();
    own->inner = TRY(real_.lock(path, mode));
    return own;
  }
  Result<bool> exists(const std::string& path) override { return real_.exists(path); }
  Result<std::vector<std::string>> list(const std::string& path) override { return real_.list(path); }
  Result<void> rename(const std::string& from, const std::string& to) override {
    return real_.rename(from, to);
  }
  Result<void> link(const std::string& from, const std::string& to) override { return real_.link(from, to); }
  Result<void> remove(const std::string& path) override { return real_.remove(path); }
  Result<void> make_directory(const std::string& path) override { return real_.make_directory(path); }
  Result<void> sync_directory(const std::string& path) override { return real_.sync_directory(path); }

 private:
  FileSystem& real_ = real_file_system();
};

Result<void> use_file(File& file) {
  TRY(file.resize(kMiB));
  const std::string written(kBlockBytes, 'x');
  std::string read(kBlockBytes, '?');
  IoQueue queue;
  std::ignore = queue.has_ring();
  TRY(queue.write(std::array{WriteRequest{&file, kBlockBytes, bytes_of(written)}}));
  TRY(queue.read(std::array{ReadRequest{&file, kBlockBytes, mutable_bytes_of(read)}}));
  CHECK(read == written && !file.read_if_cached(0, mutable_bytes_of(read)));
  CHECK(file.direct_descriptor() == -1 && !file.share_blocks(file, {0, kBlockBytes}));

  TRY(file.sync());
  for (const Reserved reserved : {Reserved::kIsHole, Reserved::kIsData}) {
    bool found = false;
    TRY(for_each_allocated(file, {0, kMiB}, reserved, [&found](Range range) {
      found |= range.overlaps(Range::at(kBlockBytes, 1));
      return Result<void>{};
    }));
    CHECK(found);
  }
  const FileInfo info = TRY(file.info());
  CHECK(info.size == kMiB && info.allocated_bytes > 0 && !info.is_device && info.links == 1);
  CHECK(info.inode != 0 && !info.version.empty());
  return {};
}

}  // namespace

Result<void> use_disk(const std::string& folder) {
  CountingFileSystem fs;
  const std::string path = folder + "/inner/text";
  TRY(make_directories(fs, parent_directory(path)));
  TRY(write_synced_file(fs, path, "first"));
  TRY(replace_file(fs, path, "second"));
  const std::string text = TRY(read_whole_file(fs, path, 100));
  CHECK(text == "second" && fs.syncs == 2 && !fs.may_share_blocks(path));
  const auto held = TRY(fs.lock(path, LockMode::kExclusive));
  CHECK(!fs.lock(path, LockMode::kShared) && fs.open(path, OpenMode::kRead) &&
        fs.open(path, OpenMode::kWrite));
  const auto file = TRY(fs.open(folder + "/sparse", OpenMode::kCreate));
  return use_file(*file);
}

}  // namespace outside
