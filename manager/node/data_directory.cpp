#include "manager/node/data_directory.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "manager/messages/json.h"
#include "sparse/base/hash.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr const char* kIdentityFile = "/node.json";
constexpr std::uint64_t kMaxIdentityBytes = 4096;
// Below that of any folder that has been accepted. Zero is what an agent of the first release sends.
constexpr std::uint64_t kFirstSequence = 1;

}  // namespace

Result<std::unique_ptr<DataDirectory>> DataDirectory::claim(const std::string& path,
                                                            const std::string& node) {
  FileSystem& fs = real_file_system();
  auto directory = std::make_unique<DataDirectory>(path);
  TRY(make_directories(fs, path));
  directory->lock_ = TRY(fs.lock(path, LockMode::kExclusive));
  TRY(directory->read_identity(node));
  TRY(make_directories(fs, directory->replicas_path()));
  directory->places_ = TRY(directory->find_places());
  const v1::NodeIdentity& identity = directory->identity_;
  directory->disk_id_ = identity.disk_id();
  // A bare mount point is another disk, with an id that is the same at each start.
  if (identity.replicas_mounted() && !directory->has_replicas_mounted() &&
      TRY(fs.list(directory->replicas_path())).empty())
    directory->disk_id_ = fmt::format("unmounted-{:016x}", checksum64(bytes_of(identity.disk_id())));
  return directory;
}

Result<void> DataDirectory::read_identity(const std::string& node) {
  FileSystem& fs = real_file_system();
  if (!TRY(fs.exists(path_ + kIdentityFile))) {
    identity_.set_name(node);
    identity_.set_disk_id(random_uuid());
    return replace_file(fs, path_ + kIdentityFile, to_json(identity_, true));
  }
  const std::string text =
      TRY(decode_text_file(TRY(read_whole_file(fs, path_ + kIdentityFile, kMaxIdentityBytes))));
  if (!from_json(text, identity_, UnknownFields::kIgnore) || identity_.disk_id().empty()) {
    return fail(
        ErrorCode::kCorrupt,
        "node.json is damaged; if you remove it, a new one is made, which `drover node accept-disk` takes");
  }
  if (identity_.name() == node) return {};
  return fail(ErrorCode::kRefused, "it belongs to the node {}, not {}", quote(identity_.name()), quote(node));
}

Result<DataDirectory::Place> DataDirectory::place_of(const std::string& path) {
  struct statx found{};
  if (::statx(AT_FDCWD, path.c_str(), 0, STATX_INO | STATX_MNT_ID, &found) != 0)
    return fail_errno(errno, "look at {}", path);
  // Only the mount's id shows a bind mount, and kernels before 5.8 give none.
  return Place{(found.stx_mask & STATX_MNT_ID) != 0 ? found.stx_mnt_id
                                                    : makedev(found.stx_dev_major, found.stx_dev_minor),
               found.stx_ino};
}

Result<DataDirectory::Places> DataDirectory::find_places() const {
  return Places{TRY(place_of(path_)), TRY(place_of(replicas_path()))};
}

Result<void> DataDirectory::check_in_place() const {
  if (TRY(find_places()) == places_) return {};
  return fail(ErrorCode::kUnavailable, "{} has been moved, unmounted or mounted over", path_);
}

std::uint64_t DataDirectory::sequence() {
  const std::scoped_lock lock{mutex_};
  return std::max(identity_.disk_sequence(), kFirstSequence);
}

Result<void> DataDirectory::store_identity(std::uint64_t sequence) {
  TRY(check_in_place());
  const std::scoped_lock lock{mutex_};
  v1::NodeIdentity next = identity_;
  next.set_disk_id(disk_id_);
  next.set_disk_sequence(sequence);
  next.set_replicas_mounted(has_replicas_mounted());
  TRY(replace_file(real_file_system(), path_ + kIdentityFile, to_json(next, true)));
  identity_ = next;
  return {};
}

Result<void> DataDirectory::advance_sequence() { return store_identity(sequence() + 1); }

Result<void> DataDirectory::mark_as_copy() { return store_identity(kFirstSequence); }

}  // namespace drover
