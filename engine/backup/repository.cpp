#include "engine/backup/repository.h"

#include <zstd.h>

#include <algorithm>

#include "engine/backup/chunk_inventory.h"
#include "sparse/base/hash.h"
#include "sparse/base/log.h"
#include "sparse/base/task_local.h"
#include "sparse/base/text.h"
#include "sparse/net/allowed_paths.h"
#include "sparse/protocol/compression.h"

namespace drover {
namespace {

constexpr const char* kMarkerKey = "drover-backups.txt";
constexpr std::string_view kMarker = "Drover keeps backups here. It refuses a target that lacks this file.\n";
constexpr std::uint64_t kMaxMarkerBytes = 4096;
constexpr std::string_view kManifestFolder = "backups/";
constexpr std::string_view kManifestSuffix = ".json";
constexpr std::size_t kMaxKeyPartBytes = 128;

Result<std::unique_ptr<ObjectStore>> open_store(const BackupTarget& target, Duration timeout) {
  for (const std::string& path :
       {target.is_folder() ? target.path : "", target.ca_file, target.secret_file}) {
    if (!path.empty()) TRY(check_path_is_allowed(path));
  }
  if (target.is_folder()) return open_folder_store(target);
  return open_s3_store(target, timeout);
}

Result<std::string> key_of_manifest(const BackupName& name) {
  TRY(check_key_part(name.volume));
  TRY(check_key_part(name.backup));
  return fmt::format("{}{}/{}{}", kManifestFolder, name.volume, name.backup, kManifestSuffix);
}

Error missing_chunk(const ObjectStore& store, const std::string& key) {
  return fail(ErrorCode::kNotFound, "the chunk {} is missing", store.url_of(key));
}

std::optional<BackupName> manifest_at(std::string_view key) {
  const std::size_t slash = key.find('/', kManifestFolder.size());
  if (slash == std::string_view::npos || !key.ends_with(kManifestSuffix)) return {};
  key.remove_suffix(kManifestSuffix.size());
  BackupName name{std::string{key.substr(kManifestFolder.size(), slash - kManifestFolder.size())},
                  std::string{key.substr(slash + 1)}};
  return key_of_manifest(name) ? std::optional{std::move(name)} : std::nullopt;
}

bool is_manifest_or_its_folder(std::string_view key) {
  if (!key.ends_with('/')) return manifest_at(key).has_value();
  key.remove_prefix(kManifestFolder.size());
  return static_cast<bool>(check_key_part(key.substr(0, key.size() - 1)));
}

std::optional<ChunkName> chunk_named_by(std::string_view key) {
  return parse_chunk_name(key.substr(key.rfind('/') + 1));
}

// Visits the chunks and their drafts.
Result<void> list_chunk_objects(ObjectStore& store, const std::string& volume, const ObjectVisitor& visit,
                                const std::stop_token& stop) {
  TRY(check_key_part(volume));
  const std::string folder = fmt::format("chunks/{}/", volume);
  const auto accepts = [&](std::string_view key) {
    if (key.ends_with('/'))
      return key.size() == folder.size() + 3 &&
             key.find_first_not_of("0123456789abcdef", folder.size()) == key.size() - 1;
    key = without_draft_suffix(key);
    const std::optional<ChunkName> name = chunk_named_by(key);
    return name && key == key_of_chunk(volume, *name);
  };
  return store.list_matching(folder, accepts, visit, stop);
}

// One that is archived is there all the same.
Result<bool> has_object(ObjectStore& store, const std::string& key, const std::stop_token& stop) {
  const Result<std::string> content = store.get(key, kMaxMarkerBytes, stop);
  if (content || content.error().code() == ErrorCode::kCorrupt) return true;
  return content.error().code() == ErrorCode::kNotFound ? Result<bool>{false} : content.error();
}

constexpr TaskLocal<Compressor> kCompressorOfTask;
constexpr TaskLocal<Decompressor> kDecompressorOfTask;
constexpr TaskLocal<std::vector<std::byte>> kPackedChunkOfTask;

}  // namespace

bool is_chunk_damage(const Error& error) {
  const ErrorCode code = error.code();
  return code == ErrorCode::kNotFound || code == ErrorCode::kCorrupt || code == ErrorCode::kIo;
}

Bytes pack_chunk(Bytes content) {
  return kCompressorOfTask.get_or_create().compress_always(content, kPackedChunkOfTask.get_or_create());
}

Result<void> check_key_part(std::string_view name) {
  if (!name.empty() && name.size() <= kMaxKeyPartBytes && percent_encode(name) == name &&
      name.find_first_of("._-") != 0 && name.find('~') == std::string_view::npos &&
      name.find("..") == std::string_view::npos)
    return {};
  return fail(ErrorCode::kInvalid, "{} is not a valid name", quote(name));
}

std::string key_of_chunk(const std::string& volume, const ChunkName& name) {
  return fmt::format("chunks/{0}/{1:.2}/{1}", volume, to_hex(name));
}

std::string key_of_damage_mark(const std::string& volume, const ChunkName& name) {
  return fmt::format("damaged/{}/{}", volume, to_hex(name));
}

Result<void> Repository::prepare(const BackupTarget& target, const std::stop_token& stop) {
  const auto store = TRY(open_store(target, kBriefStoreTimeout));
  if (TRY(has_object(*store, kMarkerKey, stop))) return {};
  return store->put(kMarkerKey, bytes_of(kMarker), stop);
}

Result<Repository> Repository::open(std::string_view target, Duration timeout, const std::stop_token& stop) {
  Repository repository{TRY(open_store(TRY(parse_backup_target(target)), timeout))};
  TRY(repository.check_prepared(stop));
  return repository;
}

Result<void> Repository::check_prepared(const std::stop_token& stop) const {
  if (TRY(has_object(*store_, kMarkerKey, stop))) return {};
  return fail(
      ErrorCode::kRefused,
      "{} is missing: mount the target on the manager and on every node, or set it again if it was emptied",
      store_->url_of(kMarkerKey));
}

Result<std::map<BackupName, std::string>> Repository::list_manifests(const std::string& volume,
                                                                     const std::stop_token& stop) const {
  if (!volume.empty()) TRY(check_key_part(volume));
  std::map<BackupName, std::string> versions;
  const auto note = [&versions](const ObjectInfo& object) {
    if (const std::optional<BackupName> name = manifest_at(object.key)) versions[*name] = object.version;
  };
  TRY(store_->list_matching(fmt::format("{}{}{}", kManifestFolder, volume, volume.empty() ? "" : "/"),
                            is_manifest_or_its_folder, note, stop));
  return versions;
}

Result<Manifest> Repository::read_any_manifest(const BackupName& name, const std::stop_token& stop) const {
  const std::string key = TRY(key_of_manifest(name));
  std::string text = TRY(store_->get(key, kMaxManifestBytes, stop));
  const bool is_foreign = !may_be_manifest(text);
  Result<Manifest> manifest = decode_manifest(std::move(text));
  if (manifest) return manifest;
  const ErrorCode code = manifest.error().code();
  return fail(is_foreign ? ErrorCode::kExists : code, "the manifest {} {}: {}", store_->url_of(key),
              code == ErrorCode::kUnsupported ? "cannot be read" : "is damaged", manifest.error().message());
}

Result<Manifest> Repository::read_manifest(const BackupName& name, const std::stop_token& stop,
                                           const std::string& checksum) const {
  Manifest manifest = TRY(read_any_manifest(name, stop));
  const std::string url = store_->url_of(TRY(key_of_manifest(name)));
  if (manifest.name != name)
    return fail(ErrorCode::kExists, "the manifest {} is damaged: it is that of {}", url,
                quote(manifest.name.text()));
  if (checksum.empty() || manifest.checksum == checksum) return manifest;
  return fail(ErrorCode::kNotFound, "{} has been replaced by another backup's manifest", url);
}

Result<void> Repository::create_manifest(Manifest& manifest, const std::stop_token& stop) const {
  return store_->create(TRY(key_of_manifest(manifest.name)), bytes_of(encode_manifest(manifest)), stop);
}

Result<void> Repository::write_manifest(Manifest& manifest, const std::stop_token& stop) const {
  return store_->put(TRY(key_of_manifest(manifest.name)), bytes_of(encode_manifest(manifest)), stop);
}

Result<void> Repository::remove_manifest(const BackupName& name, const std::stop_token& stop) const {
  return store_->remove(TRY(key_of_manifest(name)), stop);
}

Result<Repository::ChunkListing> Repository::list_chunks(const std::string& volume,
                                                         const std::stop_token& stop) const {
  ChunkListing listing;
  const auto note = [&listing](const ObjectInfo& object) {
    const std::optional<ChunkName> name = chunk_named_by(object.key);
    name ? listing.names.push_back(*name) : listing.drafts.push_back(object.key);
  };
  TRY(list_chunk_objects(*store_, volume, note, stop));
  std::ranges::sort(listing.names);
  return listing;
}

Result<void> Repository::for_each_chunk(const std::string& volume,
                                        const std::function<void(const ChunkName&, const ObjectInfo&)>& visit,
                                        const std::stop_token& stop) const {
  const auto visit_chunk = [&visit](const ObjectInfo& object) {
    if (const std::optional<ChunkName> name = chunk_named_by(object.key)) visit(*name, object);
  };
  return list_chunk_objects(*store_, volume, visit_chunk, stop);
}

Result<void> Repository::check_chunks_exist(const Manifest& manifest, const std::stop_token& stop) const {
  const std::string& volume = manifest.name.volume;
  const ChunkInventory inventory = TRY(ChunkInventory::take(*this, volume, stop));
  std::vector<std::byte> content(manifest.chunk_bytes);
  for (const ChunkEntry& chunk : manifest.chunks) {
    const ListedChunk* listed = inventory.find(chunk.name);
    if (listed == nullptr) return missing_chunk(*store_, key_of_chunk(volume, chunk.name));
    if (listed->tier == StorageTier::kArchived)
      return fail(ErrorCode::kNotFound, "the chunk {} is archived",
                  store_->url_of(key_of_chunk(volume, chunk.name)));
    const bool has_right_size =
        chunk.stored_bytes == 0 ? listed->stored_bytes > 0 : listed->stored_bytes == chunk.stored_bytes;
    if (has_right_size && !inventory.is_marked(chunk.name)) continue;
    if (const Result<std::uint64_t> read = read_chunk(volume, chunk.name, content, stop); !read)
      return is_chunk_damage(read.error()) ? Error{ErrorCode::kNotFound, read.error().message()}
                                           : read.error();
  }
  return {};
}

Result<std::uint64_t> Repository::read_chunk(const std::string& volume, const ChunkName& name,
                                             MutableBytes into, const std::stop_token& stop) const {
  Result<std::uint64_t> read = fetch_chunk(volume, name, into, stop);
  // A listing shows what is missing.
  if (!read && is_chunk_damage(read.error()) && read.error().code() != ErrorCode::kNotFound)
    log_if_failed(mark_damaged(volume, name, read.error(), stop));
  return read;
}

Result<std::uint64_t> Repository::fetch_chunk(const std::string& volume, const ChunkName& name,
                                              MutableBytes into, const std::stop_token& stop) const {
  const std::string key = key_of_chunk(volume, name);
  const Result<std::string> packed = store_->get(key, ZSTD_compressBound(into.size()), stop);
  if (!packed && packed.error().code() == ErrorCode::kNotFound) return missing_chunk(*store_, key);
  if (!packed) return packed.error();
  Result<void> unpacked = kDecompressorOfTask.get_or_create().decompress(bytes_of(*packed), into);
  if (unpacked && name_of_chunk(into) != name)
    unpacked = fail(ErrorCode::kCorrupt, "its content has another SHA-256");
  if (unpacked) return packed->size();
  return unpacked.error().while_doing(fmt::format("the chunk {} is corrupt", store_->url_of(key)));
}

Result<void> Repository::write_chunk(const std::string& volume, const ChunkName& name, Bytes packed,
                                     const std::stop_token& stop) const {
  return store_->put(key_of_chunk(volume, name), packed, stop);
}

Result<void> Repository::mark_damaged(const std::string& volume, const ChunkName& name, const Error& why,
                                      const std::stop_token& stop) const {
  const std::string key = key_of_damage_mark(volume, name);
  // A lazy restore keeps trying, and a versioned bucket would keep each mark.
  if (TRY(has_object(*store_, key, stop))) return {};
  // Every chunk is missing from a folder that is not mounted.
  TRY(check_prepared(stop));
  return store_->put(key, bytes_of(fmt::format("{} {}\n", utc_timestamp(), why.message())), stop);
}

Result<void> Repository::unmark_damaged(const std::string& volume, const ChunkName& name,
                                        const std::stop_token& stop) const {
  return store_->remove(key_of_damage_mark(volume, name), stop);
}

Result<std::set<ChunkName>> Repository::list_damaged(const std::string& volume,
                                                     const std::stop_token& stop) const {
  TRY(check_key_part(volume));
  std::set<ChunkName> names;
  const auto is_mark = [&volume](std::string_view key) {
    const std::optional<ChunkName> name = chunk_named_by(key);
    return name && key == key_of_damage_mark(volume, *name);
  };
  const auto note = [&names](const ObjectInfo& mark) {
    if (const std::optional<ChunkName> name = chunk_named_by(mark.key)) names.insert(*name);
  };
  TRY(store_->list_matching(fmt::format("damaged/{}/", volume), is_mark, note, stop));
  return names;
}

}  // namespace drover
