#include "manager/host/filesystems.h"

#include "engine/process/subprocess.h"
#include "manager/host/block_devices.h"
#include "sparse/base/range.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr int kBlkidFoundNothing = 2;
// Below this e2fsck has left a sound filesystem.
constexpr int kFsckLeftErrors = 4;

std::string value_in(const std::string& lines, const std::string& key) {
  const std::size_t at = ("\n" + lines).find("\n" + key + "=");
  if (at == std::string::npos) return "";
  const std::size_t begin = at + key.size() + 1;
  return lines.substr(begin, lines.find('\n', begin) - begin);
}

}  // namespace

Result<void> check_fs_type(const std::string& type) {
  if (type.empty() || kernel_driver_for(type) == "ext4" || type == "xfs") return {};
  return fail(ErrorCode::kInvalid, "the filesystem {} is not ext4, ext3, ext2 or xfs", quote(type));
}

std::string kernel_driver_for(const std::string& fs_type) {
  return fs_type == "ext2" || fs_type == "ext3" ? "ext4" : fs_type;
}

std::uint64_t least_bytes_for(const std::string& fs_type) { return (fs_type == "xfs" ? 300 : 8) * kMiB; }

Result<std::string> probe_content(const std::string& device) {
  // blkid says the same of a device that it cannot read as of an empty one.
  TRY(check_device_answers(device));
  const auto [status, output] = TRY(run_for_output({"blkid", "--probe", "--output", "export", device}, {}));
  if (status == kBlkidFoundNothing) return "";
  if (status != 0)
    return fail(ErrorCode::kIo, "blkid cannot tell what {} holds: {}", device, on_one_line(output));
  const std::string type = value_in(output, "TYPE");
  return type.empty() ? "a partition table" : type;
}

Result<void> check_ext(const std::string& device, ExtCheck depth) {
  const auto [status, output] =
      TRY(run_for_output({"e2fsck", depth == ExtCheck::kFull ? "-pf" : "-p", device}, {}));
  if (status < kFsckLeftErrors) return {};
  return fail(ErrorCode::kIo, "the filesystem needs e2fsck by hand: {}", on_one_line(output));
}

}  // namespace drover
