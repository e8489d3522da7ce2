#include <fcntl.h>
#include <linux/magic.h>
#include <sys/vfs.h>

#include <array>
#include <filesystem>

#include "manager/doctor/checks.h"
#include "manager/messages/node_room.h"
#include "sparse/base/fd.h"
#include "sparse/base/random.h"
#include "sparse/base/size.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;
using Level = Finding::Level;

constexpr const char* kUseLocalDisk =
    "put the data directory on ext4, XFS or btrfs, on a disk of this machine";

struct Kind {
  std::uint32_t magic;
  const char* name;
  // Empty if nothing is to be said against it.
  std::string_view drawback;
};
constexpr std::array<Kind, 9> kKinds{{
    {EXT4_SUPER_MAGIC, "ext4", ""},
    {XFS_SUPER_MAGIC, "XFS", ""},
    {BTRFS_SUPER_MAGIC, "btrfs", ""},
    {TMPFS_MAGIC, "tmpfs", "it is in memory, and a restart loses every replica"},
    {RAMFS_MAGIC, "ramfs", "it is in memory, and a restart loses every replica"},
    {OVERLAYFS_SUPER_MAGIC, "overlay", "it is likely to go with its container"},
    {NFS_SUPER_MAGIC, "NFS", "nodes that share a server fail together"},
    {FUSE_SUPER_MAGIC, "FUSE", "a sync there may not reach the disk"},
    {0, "an unusual filesystem", "Drover has not been tested on it"},
}};

Finding check_kind(const std::string& directory, const struct statfs& facts) {
  const auto* kind = std::ranges::find(kKinds.begin(), kKinds.end() - 1,
                                       static_cast<std::uint32_t>(facts.f_type), &Kind::magic);
  const std::string message = fmt::format("{} is on {}", directory, kind->name);
  if (kind->drawback.empty()) return {"filesystem", Level::kOk, message};
  return {"filesystem", Level::kWarning, fmt::format("{}: {}", message, kind->drawback), kUseLocalDisk};
}

Finding check_space(const struct statfs& facts) {
  const std::uint64_t capacity = facts.f_blocks * facts.f_frsize;
  const std::uint64_t free = facts.f_bavail * facts.f_frsize;
  const std::string message = fmt::format("{} of {} is free", format_size(free), format_size(capacity));
  const char* mend =
      "delete snapshots or volumes that you no longer need, grow the filesystem, or add a node";
  if (facts.f_files > 0 && facts.f_ffree < 100)
    return {"space", Level::kFailure, "it is out of inodes", mend};
  if (free <= disk_reserve(capacity))
    return {"space", Level::kFailure, message + ", so the node gets no new replicas", mend};
  return free < capacity / 10 ? Finding{"space", Level::kWarning, message, mend}
                              : Finding{"space", Level::kOk, message};
}

// What a replica does with its directory.
Result<void> try_sparse_files(const std::string& folder) {
  FileSystem& fs = real_file_system();
  const auto lock = TRY(fs.lock(folder, LockMode::kExclusive));
  const auto file = TRY(fs.open(folder + "/layer", OpenMode::kCreate));
  TRY(file->resize(8 * kMiB));
  TRY(file->write(4 * kMiB, bytes_of(std::string(kMiB, 'x'))));
  TRY(file->sync());
  const std::uint64_t written = TRY(file->info()).allocated_bytes;
  if (written > 4 * kMiB) return fail(ErrorCode::kUnsupported, "it has no sparse files");
  TRY(file->punch(Range::at(4 * kMiB, kMiB)));
  TRY(file->sync());
  if (written >= kMiB && TRY(file->info()).allocated_bytes >= written)
    return fail(ErrorCode::kUnsupported, "it cannot punch holes");
  TRY(fs.link(folder + "/layer", folder + "/link"));
  return fs.sync_directory(folder);
}

Findings try_out(const std::string& folder) {
  if (const Result<void> tried = try_sparse_files(folder); !tried) {
    return {{"sparse files", Level::kFailure, tried.error().message(),
             tried.error().code() == ErrorCode::kNoSpace ? "free some space" : kUseLocalDisk}};
  }
  return {{"sparse files", Level::kOk, "holes, hard links, locks and syncs work"},
          open_descriptor(folder + "/layer", O_RDONLY | O_DIRECT)
              ? Finding{"direct I/O", Level::kOk, "it works"}
              : Finding{"direct I/O", Level::kWarning,
                        "it is refused, so copies are slower and crowd the page cache", kUseLocalDisk}};
}

}  // namespace

Findings check_disk(const std::string& directory) {
  std::error_code error;
  stdfs::path present = stdfs::absolute(directory, error).lexically_normal();
  while (!stdfs::exists(present, error) && present.has_relative_path()) present = present.parent_path();
  struct statfs facts{};
  if (::statfs(present.c_str(), &facts) != 0)
    return {
        {"filesystem", Level::kFailure, fail_errno(errno, "look at {}", directory).message(), kUseLocalDisk}};
  Findings findings{check_kind(present, facts), check_space(facts)};

  const std::string scratch = present / random_name(".drover-doctor");
  if (const Result<void> made = real_file_system().make_directory(scratch); !made) {
    findings.push_back(
        {"data directory", Level::kFailure, made.error().message(),
         "name a folder with --data-dir, and run this as the user who owns it and runs the agent"});
    return findings;
  }
  std::ranges::move(try_out(scratch), std::back_inserter(findings));
  stdfs::remove_all(scratch, error);
  return findings;
}

}  // namespace drover
