#include "manager/host/mkfs.h"

#include <fcntl.h>
#include <sys/mman.h>

#include <algorithm>
#include <cctype>
#include <filesystem>
#include <functional>

#include "engine/process/subprocess.h"
#include "manager/host/block_devices.h"
#include "manager/host/mkfs_remains.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using Block = std::array<std::byte, kBlockBytes>;

class DeviceWriter {
 public:
  DeviceWriter(std::string path, Fd file) : path_{std::move(path)}, file_{std::move(file)} {}

  Result<void> write(std::uint64_t offset, Bytes data) const {
    const ssize_t written = ::pwrite(file_.get(), data.data(), data.size(), static_cast<off_t>(offset));
    if (written == std::ssize(data)) return {};
    return fail_errno(written < 0 ? errno : EIO, "write {}", path_);
  }

  // The first block says what the rest is, so no other write may pass it in either direction.
  Result<void> commit_first_block(Bytes block) const {
    TRY(sync());
    TRY(write(0, block));
    return sync();
  }

 private:
  Result<void> sync() const {
    return ::fsync(file_.get()) == 0 ? Result<void>{} : fail_errno(errno, "flush {}", path_);
  }

  std::string path_;
  Fd file_;
};

// Exclusively, which fails if it is mounted.
Result<DeviceWriter> open_writer(const std::string& device) {
  return DeviceWriter{device, TRY(open_descriptor(device, O_WRONLY | O_EXCL))};
}

Result<void> erase(const std::string& device, const std::vector<Range>& remains) {
  if (remains.empty()) return {};
  const DeviceWriter writer = TRY(open_writer(device));
  const Block zeros{};
  for (const Range& range : remains) {
    for (std::uint64_t at = std::max(range.begin, kBlockBytes); at < range.end; at += kBlockBytes)
      TRY(writer.write(at, Bytes{zeros}.first(std::min(kBlockBytes, range.end - at))));
  }
  return writer.commit_first_block(zeros);
}

Result<void> run_mkfs(std::vector<std::string> command, const std::vector<std::string>& arguments,
                      const std::string& target) {
  command.insert(command.end(), arguments.begin(), arguments.end());
  command.push_back(target);
  return run_program(std::move(command), {});
}

Result<Block> read_block(const Fd& image, off_t offset) {
  Block block{};
  if (::pread(image.get(), block.data(), block.size(), offset) < 0)
    return fail_errno(errno, "read the new filesystem");
  return block;
}

// Visits those after the first that are not zero.
Result<void> for_each_later_block(const Fd& image,
                                  const std::function<Result<void>(std::uint64_t, Bytes)>& visit) {
  constexpr off_t kStep = kBlockBytes;
  for (off_t at = kStep; (at = ::lseek(image.get(), at, SEEK_DATA)) >= 0; at += kStep) {
    if (const Block block = TRY(read_block(image, at)); !is_all_zero(block)) TRY(visit(at, block));
  }
  return errno == ENXIO ? Result<void>{} : fail_errno(errno, "read the new filesystem");
}

// mke2fs leaves no sign that it has begun. So it works on a sparse file in memory, whose blocks are then
// copied while a marker lists them.
Result<void> make_ext(const std::string& device, const std::string& type,
                      const std::vector<std::string>& arguments) {
  const Fd image{::memfd_create("mkfs", MFD_CLOEXEC)};
  const auto size = static_cast<off_t>(round_down(TRY(size_of_device(device)), kBlockBytes));
  if (!image || ::ftruncate(image.get(), size) != 0) return fail_errno(errno, "make a file for mkfs");
  std::error_code error;
  const std::string process = std::filesystem::canonical("/proc/self", error);
  if (error) return fail_errno(error.value(), "find /proc/self");
  // With 4 KiB blocks no write is a part of one of the volume's.
  TRY(run_mkfs({"mkfs." + type, "-q", "-F", "-b", "4096", "-m", "0"}, arguments,
               fmt::format("{}/fd/{}", process, image.get())));

  MkfsMarker marker;
  TRY(for_each_later_block(image, [&marker](std::uint64_t offset, Bytes block) {
    marker.add(offset, block);
    return Result<void>{};
  }));
  const DeviceWriter writer = TRY(open_writer(device));
  TRY(writer.commit_first_block(marker.bytes()));
  TRY(for_each_later_block(
      image, [&writer](std::uint64_t offset, Bytes block) { return writer.write(offset, block); }));
  return writer.commit_first_block(TRY(read_block(image, 0)));
}

Result<void> make_xfs(const std::string& device, const std::vector<std::string>& arguments) {
  std::vector<std::string> command{"mkfs.xfs", "-q", "-f"};
  // mkfs.xfs refuses an option that is given twice.
  if (std::ranges::none_of(arguments, [](const std::string& each) {
        return each.starts_with("-s") || each.starts_with("-b");
      }))
    command.insert(command.end(), {"-s", "size=4096"});
  return run_mkfs(std::move(command), arguments, device);
}

}  // namespace

Result<std::vector<std::string>> split_arguments(const std::string& text) {
  std::vector<std::string> words;
  bool is_between = true;
  char open_quote = 0;
  for (const char each : text) {
    if (open_quote == 0 && std::isspace(static_cast<unsigned char>(each)) != 0) {
      is_between = true;
      continue;
    }
    if (std::exchange(is_between, false)) words.emplace_back();
    if (open_quote == 0 && (each == '"' || each == '\'')) {
      open_quote = each;
    } else if (each == open_quote) {
      open_quote = 0;
    } else {
      words.back() += each;
    }
  }
  if (open_quote != 0) return fail(ErrorCode::kInvalid, "{} has a quote that is not closed", quote(text));
  return words;
}

Result<void> make_filesystem(const std::string& device, const std::vector<Range>& remains,
                             const std::string& type, const std::vector<std::string>& arguments) {
  TRY(erase(device, remains));
  return type == "xfs" ? make_xfs(device, arguments) : make_ext(device, type, arguments);
}

}  // namespace drover
