#include "engine/backup/repository.h"

#include <zstd.h>

#include <algorithm>

#include "sparse/base/hash.h"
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

Result<std::unique_ptr<ObjectStore>> open_store(const BackupTarget& target, Duration patience) {
  for (const std::string& path :
       {target.is_folder() ? target.path : "", target.ca_file, target.secret_file}) {
    if (!path.empty()) TRY(check_path_is_allowed(path));
  }
  if (target.is_folder()) return open_folder_store(target);
  return open_s3_store(target, patience);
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

}  // namespace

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

Result<void> Repository::prepare(const BackupTarget& target, const std::stop_token& stop) {
  const auto store = TRY(open_store(target, kBriefStorePatience));
  const Result<std::string> marker = store->get(kMarkerKey, kMaxMarkerBytes, stop);
  if (marker) return {};
  if (marker.error().code() != ErrorCode::kNotFound) return marker.error();
  return store->put(kMarkerKey, bytes_of(kMarker), stop);
}

Result<Repository> Repository::open(std::string_view target, Duration patience, const std::stop_token& stop) {
  Repository repository{TRY(open_store(TRY(parse_backup_target(target)), patience))};
  TRY(repository.check_prepared(stop));
  return repository;
}

Result<void> Repository::check_prepared(const std::stop_token& stop) const {
  const Result<std::string> marker = store_->get(kMarkerKey, kMaxMarkerBytes, stop);
  if (marker) return {};
  if (marker.error().code() != ErrorCode::kNotFound) return marker.error();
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
  TRY(store_->list(fmt::format("{}{}{}", kManifestFolder, volume, volume.empty() ? "" : "/"), note, stop));
  return versions;
}

Result<Manifest> Repository::read_manifest(const BackupName& name, const std::stop_token& stop,
                                           const std::string& checksum) const {
  const std::string key = TRY(key_of_manifest(name));
  Result<Manifest> manifest = decode_manifest(TRY(store_->get(key, kMaxManifestBytes, stop)));
  if (manifest && manifest->name != name)
    manifest = fail(ErrorCode::kCorrupt, "it is that of {}", quote(manifest->name.text()));
  if (!manifest) {
    const bool is_newer = manifest.error().code() == ErrorCode::kUnsupported;
    return manifest.error().while_doing(
        fmt::format("the manifest {} {}", store_->url_of(key), is_newer ? "cannot be read" : "is damaged"));
  }
  if (checksum.empty() || manifest->checksum == checksum) return manifest;
  return fail(ErrorCode::kNotFound, "{} has been replaced by another backup's manifest", store_->url_of(key));
}

Result<void> Repository::write_manifest(Manifest& manifest, const std::stop_token& stop) const {
  return store_->put(TRY(key_of_manifest(manifest.name)), bytes_of(encode_manifest(manifest)), stop);
}

Result<void> Repository::remove_manifest(const BackupName& name, const std::stop_token& stop) const {
  return store_->remove(TRY(key_of_manifest(name)), stop);
}

Result<Repository::ChunkListing> Repository::list_chunks(const std::string& volume,
                                                         const std::stop_token& stop) const {
  TRY(check_key_part(volume));
  ChunkListing listing;
  const auto note = [&](const ObjectInfo& object) {
    const std::string_view file = std::string_view{object.key}.substr(object.key.rfind('/') + 1);
    const std::optional<ChunkName> name = parse_chunk_name(file.substr(0, file.find(".draft-")));
    if (!name || !object.key.starts_with(key_of_chunk(volume, *name))) return;
    file.size() == 2 * name->size() ? listing.names.push_back(*name) : listing.drafts.push_back(object.key);
  };
  TRY(store_->list(fmt::format("chunks/{}/", volume), note, stop));
  std::ranges::sort(listing.names);
  return listing;
}

Result<void> Repository::check_chunks_exist(const Manifest& manifest, const std::stop_token& stop) const {
  const ChunkListing listing = TRY(list_chunks(manifest.name.volume, stop));
  for (const ChunkEntry& chunk : manifest.chunks) {
    if (!std::ranges::binary_search(listing.names, chunk.name))
      return missing_chunk(*store_, key_of_chunk(manifest.name.volume, chunk.name));
  }
  return {};
}

Result<std::uint64_t> Repository::read_chunk(const std::string& volume, const ChunkName& name,
                                             MutableBytes into, const std::stop_token& stop) const {
  const std::string key = key_of_chunk(volume, name);
  const Result<std::string> packed = store_->get(key, ZSTD_compressBound(into.size()), stop);
  if (!packed && packed.error().code() == ErrorCode::kNotFound) return missing_chunk(*store_, key);
  if (!packed) return packed.error();
  thread_local Decompressor decompressor;
  Result<void> unpacked = decompressor.decompress(bytes_of(*packed), into);
  if (unpacked && name_of_chunk(into) != name)
    unpacked = fail(ErrorCode::kCorrupt, "its content has another SHA-256");
  if (unpacked) return packed->size();
  return unpacked.error().while_doing(fmt::format("the chunk {} is corrupt", store_->url_of(key)));
}

Result<std::uint64_t> Repository::write_chunk(const std::string& volume, const ChunkName& name, Bytes content,
                                              const std::stop_token& stop) const {
  thread_local Compressor compressor;
  thread_local std::vector<std::byte> buffer;
  const Bytes packed = compressor.compress_always(content, buffer);
  TRY(store_->put(key_of_chunk(volume, name), packed, stop));
  return packed.size();
}

}  // namespace drover
