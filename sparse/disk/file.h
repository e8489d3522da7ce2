#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "sparse/base/bytes.h"
#include "sparse/base/range.h"
#include "sparse/base/result.h"
#include "sparse/disk/io_admission.h"

namespace drover {

struct FileInfo {
  std::uint64_t size = 0;
  std::uint64_t allocated_bytes = 0;
  bool is_device = false;
  std::uint64_t links = 1;
  std::uint64_t inode = 0;
  // Changes whenever the content may have. Empty for a device, where nothing tells.
  std::string version;
};

// Space that was reserved but never written reads as zeros. Longhorn counts it as data.
enum class Reserved : std::uint8_t { kIsHole, kIsData };

enum class Writers : std::uint8_t { kNone, kSome, kUnknown };

// A regular file or a block device. Every call is safe from any thread, and errors name the file.
class File {
 public:
  virtual ~File() = default;

  virtual const std::string& path() const = 0;
  virtual Result<FileInfo> info() = 0;

  // Fills all of `into`; what lies past the end reads as zeros.
  virtual Result<void> read(std::uint64_t offset, MutableBytes into) = 0;
  // The same if the page cache holds it all. False says nothing against the file.
  virtual bool read_if_cached(std::uint64_t /*offset*/, MutableBytes /*into*/) { return false; }
  virtual Result<void> write(std::uint64_t offset, Bytes data) = 0;

  // Makes `range` read as zeros, and frees its space where the filesystem can.
  virtual Result<void> punch(Range range) = 0;
  // Frees the space of `range` if that is cheap. What it then reads as is undefined.
  virtual Result<void> discard(Range range) = 0;
  // Allocates `range` without changing what it reads as. Does nothing where the filesystem cannot.
  virtual Result<void> reserve(Range range) = 0;
  // Gives `range` the blocks that `donor` has there, as a reflink: a later write to either file copies them.
  virtual Result<void> share_blocks(File& /*donor*/, Range /*range*/) {
    return fail(ErrorCode::kUnsupported, "{} cannot share blocks", path());
  }
  virtual Result<void> resize(std::uint64_t size) = 0;

  // On success, the content and length as of this call survive power loss. The name needs sync_directory.
  virtual Result<void> sync() = 0;

  // The first `limit` allocated ranges in `within`, in order. Fewer than `limit` means there are no more.
  virtual Result<std::vector<Range>> allocated(Range within, std::size_t limit, Reserved reserved) = 0;

  // A descriptor opened for direct I/O, or -1. Only sparse/disk uses it.
  virtual int direct_descriptor() { return -1; }

  // Whether allocated() is known to tell holes from data. A filesystem may call a whole file data.
  virtual bool reports_holes() { return true; }
  // Whether any process has the file open for writing. Ask through a file that was opened with kRead.
  virtual Writers writers() { return Writers::kUnknown; }
  // Null if nothing schedules the file's disk.
  virtual IoAdmission* admission() { return nullptr; }
  // On success, these bytes survive power loss, though the file's other writes may not. It is quickest for
  // whole blocks from aligned memory.
  virtual Result<void> write_durably(std::uint64_t offset, Bytes data) {
    TRY(write(offset, data));
    return sync();
  }
  // Sends what has been written on its way to the disk, so that a later sync has less to wait for.
  virtual void start_writeback() {}
};

}  // namespace drover
