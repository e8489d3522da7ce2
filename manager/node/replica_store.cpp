#include "manager/node/replica_store.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <filesystem>

#include "engine/replica/copy_replica.h"
#include "engine/replica/create_replica.h"
#include "manager/model/generations.h"
#include "sparse/base/fd.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

// No replica's name starts with a dot.
constexpr std::string_view kTrashedInPlace = ".trash-";

// It is replaced whole, so any change shows here.
Result<std::string> version_of(const std::string& path) {
  struct stat found{};
  if (::stat(path.c_str(), &found) != 0) return fail_errno(errno, "look at {}", path);
  return fmt::format("{} {} {}.{}", found.st_ino, found.st_size, found.st_ctim.tv_sec, found.st_ctim.tv_nsec);
}

// Some filesystems count blocks for an empty file, and others call a whole file data.
bool has_data(const std::string& path) {
  struct stat found{};
  if (::stat(path.c_str(), &found) != 0 || found.st_blocks == 0) return false;
  const Result<Fd> file = open_descriptor(path, O_RDONLY);
  return file && ::lseek(file->get(), 0, SEEK_DATA) >= 0;
}

Result<VolumeRecord> read_record_in(const std::string& directory) {
  return read_volume_record(real_file_system(), directory + "/" + kVolumeRecordFile);
}

// Without what only its head can tell.
v1::ReplicaFacts facts_in(const VolumeRecord& record) {
  v1::ReplicaFacts facts;
  facts.set_epoch(std::max(record.epoch, record.membership.epoch));
  facts.set_controller_id(printable(record.controller_id));
  facts.set_replica_id(printable(record.replica_id));
  facts.set_volume_id(printable(record.membership.volume_id));
  facts.set_members_epoch(record.membership.epoch);
  facts.set_members_sequence(record.membership.sequence);
  if (!record.membership.sets.empty()) {
    for (const std::string& id : record.membership.sets.front()) facts.add_members(printable(id));
  }
  facts.set_size(record.size);
  facts.set_whole(!record.rebuilding && !record.clone.incomplete);
  facts.set_cloned(facts.whole() &&
                   (!record.head_parent.empty() || record.clone.state == CloneState::kComplete));
  facts.set_written(facts.cloned() && record.head_parent != snapshot_layer_name(record.clone.snapshot));
  facts.set_image(printable(stdfs::path{record.backing.path}.stem().string()));
  facts.set_image_digest(printable(record.backing.digest));
  if (!record.base.layer_id.empty()) facts.set_base_snapshot_id(printable(record.base.snapshot_id));
  return facts;
}

Result<void> remove_tree(const std::string& path) {
  std::error_code error;
  stdfs::remove_all(path, error);
  return error ? fail_errno(error.value(), "remove {}", path) : Result<void>{};
}

}  // namespace

// A rename cannot leave a filesystem.
std::string ReplicaStore::trash_prefix() const {
  return directory_.has_replicas_mounted() ? path_of(std::string{kTrashedInPlace})
                                           : directory_.path() + "/trash/";
}

Result<void> ReplicaStore::empty_trash() const {
  FileSystem& fs = real_file_system();
  const std::string trash = directory_.path() + "/trash/";
  TRY(make_directories(fs, trash));
  for (const std::string& name : TRY(fs.list(trash))) TRY(remove_tree(trash + name));
  for (const std::string& name : TRY(fs.list(directory_.replicas_path()))) {
    if (name.starts_with(kTrashedInPlace)) TRY(remove_tree(path_of(name)));
  }
  return {};
}

Result<ReplicaStore::Cached> ReplicaStore::read_facts(const std::string& name) const {
  const std::string version = TRY(version_of(path_of(name) + "/" + kVolumeRecordFile));
  if (const auto known = cache_.find(name); known != cache_.end() && known->second.version == version)
    return known->second;
  const VolumeRecord record = TRY(read_record_in(path_of(name)));
  return Cached{version, record.head, facts_in(record)};
}

Result<std::set<std::string>> ReplicaStore::names() {
  const std::scoped_lock lock{mutex_};
  std::set<std::string> found = being_removed_;
  for (std::string& name : TRY(real_file_system().list(directory_.replicas_path()))) {
    if (is_utf8(name) && !name.starts_with(kTrashedInPlace) && name != "lost+found")
      found.insert(std::move(name));
  }
  return found;
}

void ReplicaStore::describe(const std::string& name, NodeResource& resource) {
  FileSystem& fs = real_file_system();
  const std::scoped_lock lock{mutex_};
  Result<Cached> read = read_facts(name);
  if (read) {
    v1::ReplicaFacts& facts = read->facts;
    if (facts.whole() && !facts.written() && has_data(path_of(name) + "/" + read->head)) {
      facts.set_cloned(true);
      facts.set_written(true);
    }
    resource.directory = path_of(name);
    resource.facts = facts;
    cache_[name] = *read;
    return;
  }

  const bool was_read = cache_.erase(name) > 0;
  // Until its files are gone, its hard links hold up the purges of other volumes.
  if (being_removed_.contains(name)) resource.directory = "";
  if (const Result<bool> is_there = fs.exists(path_of(name)); is_there && !*is_there) return;
  // One whose record cannot be read is still there, and its process will say what is wrong with it.
  const Result<bool> is_made = was_read ? true : holds_replica(fs, path_of(name));
  resource.directory = is_made && *is_made ? path_of(name) : "";
}

Result<void> ReplicaStore::adopt(const std::string& name, const std::string& from,
                                 const std::string& backing_file, const std::stop_token& stop) {
  FileSystem& fs = real_file_system();
  const std::scoped_lock one_at_a_time{adoption_mutex_};
  if (TRY(holds_replica(fs, path_of(name)))) return {};
  if (!TRY(holds_replica(fs, from))) return explain_missing_replica(fs, from);
  if (const std::string backing = TRY(read_record_in(from)).backing.path;
      backing.empty() != backing_file.empty()) {
    if (backing.empty()) return fail(ErrorCode::kRefused, "{} lies on no backing image", from);
    return fail(ErrorCode::kRefused,
                "{} lies on the backing file {}; add that with `drover image create`, and name it with "
                "--backing-image",
                from, quote(backing));
  }
  if (!is_inside(from)) return copy_replica(fs, from, path_of(name), backing_file, stop);
  TRY(unbind_replica(fs, from));
  TRY(fs.rename(from, path_of(name)));
  return fs.sync_directory(directory_.replicas_path());
}

Result<std::string> ReplicaStore::move_to_trash(const v1::ResourceName& replica) {
  FileSystem& fs = real_file_system();
  const std::string directory = path_of(replica.name());
  if (!TRY(fs.exists(directory))) return "";
  // Someone may have opened it by hand. After the rename, a crash cannot leave half a replica.
  const auto unused = TRY(fs.lock(directory, LockMode::kExclusive));
  // The manager has decided on a report, which may be older than this.
  if (const Result<VolumeRecord> record = read_record_in(directory);
      record && replica.has_generation() && generation_of(facts_in(*record).epoch()) > replica.generation())
    return fail(ErrorCode::kRefused, "it has served the volume since it was given up, so it is kept");
  std::string trashed = trash_prefix() + random_name(replica.name());
  const std::scoped_lock lock{mutex_};
  TRY(fs.rename(directory, trashed));
  being_removed_.insert(replica.name());
  return trashed;
}

Result<void> ReplicaStore::remove_trashed(const std::string& name, const std::string& trashed) {
  Result<void> removed = real_file_system().sync_directory(directory_.replicas_path());
  if (removed) removed = remove_tree(trashed);
  const std::scoped_lock lock{mutex_};
  being_removed_.erase(name);
  return removed;
}

}  // namespace drover
