#include "csi/host/filesystems.h"

#include <endian.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sys/syscall.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cstring>

#include "csi/host/block_devices.h"
#include "engine/process/subprocess.h"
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

bool may_grow_mounted_ext4() {
  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> held{};
  return ::syscall(SYS_capget, &header, held.data()) == 0 &&
         (held[0].effective & 1U << CAP_SYS_RESOURCE) != 0;
}

// resize2fs leaves out a last group that is too small to be of use, so a little may always be left.
Result<bool> has_room_to_grow_ext4(const std::string& device) {
  constexpr off_t kSuperblockOffset = 1024;
  constexpr std::uint32_t kIs64Bit = 0x80;
  constexpr std::uint64_t kSlackBlocks = 1024;
  std::array<std::uint32_t, 256> words{};
  const Fd file = TRY(open_descriptor(device, O_RDONLY));
  if (::pread(file.get(), words.data(), sizeof words, kSuperblockOffset) < 0)
    return fail_errno(errno, "read {}", device);
  const auto field = [&words](std::size_t offset) -> std::uint64_t { return le32toh(words.at(offset / 4)); };
  const std::uint64_t blocks = field(0x4) | ((field(0x60) & kIs64Bit) != 0 ? field(0x150) << 32 : 0);
  return TRY(size_of_device(device)) / (1024ULL << std::min<std::uint64_t>(field(0x18), 6)) >
         blocks + kSlackBlocks;
}

}  // namespace

Result<std::string> probe_content(const std::string& device) {
  // blkid says the same of a device that it cannot read as of an empty one.
  TRY(check_device_answers(device));
  const auto [status, output] = TRY(run_for_output({"blkid", "--probe", "--output", "export", device}, {}));
  if (status == kBlkidFoundNothing) return "";
  if (status != 0) return fail(ErrorCode::kIo, "blkid cannot tell what {} holds: {}", device, trim(output));
  const std::string type = value_in(output, "TYPE");
  return type.empty() ? "a partition table" : type;
}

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

Result<void> make_filesystem(const std::string& device, const std::string& type,
                             const std::vector<std::string>& arguments) {
  // With 4 KiB blocks no write is a part of one of the volume's.
  std::vector<std::string> command{"mkfs.ext4", "-q", "-F", "-b", "4096", "-m", "0"};
  if (type == "xfs") {
    command = {"mkfs.xfs", "-q", "-f"};
    // mkfs.xfs refuses an option that is given twice.
    if (std::ranges::none_of(arguments, [](const std::string& each) {
          return each.starts_with("-s") || each.starts_with("-b");
        }))
      command.insert(command.end(), {"-s", "size=4096"});
  }
  command.insert(command.end(), arguments.begin(), arguments.end());
  command.push_back(device);
  return run_program(std::move(command), {});
}

Result<void> prepare_for_mount(const std::string& device, const std::string& type) {
  if (type != "ext4") return {};
  const bool grows_now = !may_grow_mounted_ext4() && TRY(has_room_to_grow_ext4(device));
  const auto [status, output] = TRY(run_for_output({"e2fsck", grows_now ? "-pf" : "-p", device}, {}));
  if (status >= kFsckLeftErrors)
    return fail(ErrorCode::kIo, "the filesystem needs e2fsck by hand: {}", trim(output));
  return grows_now ? run_program({"resize2fs", device}, {}) : Result<void>{};
}

Result<void> grow_mounted(const std::string& device, const std::string& path, const std::string& type) {
  if (type == "xfs") return run_program({"xfs_growfs", "-d", path}, {});
  if (may_grow_mounted_ext4()) return run_program({"resize2fs", device}, {});
  if (!TRY(has_room_to_grow_ext4(device))) return {};
  return fail(ErrorCode::kRefused,
              "growing a mounted ext4 needs CAP_SYS_RESOURCE; without, it grows when it is next staged");
}

}  // namespace drover
