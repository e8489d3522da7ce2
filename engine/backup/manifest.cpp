#include "engine/backup/manifest.h"

#include <nlohmann/json.hpp>

#include <algorithm>
#include <charconv>

#include "sparse/base/hash.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using Json = nlohmann::json;

constexpr int kRowDepth = 2;
// A row, as the longest index and both hashes make it.
constexpr std::size_t kRowBytes = 102;
constexpr const char* kStoredSizesKey = "storedSizes";

template <class Number>
bool parse_hex(std::string_view text, Number& number) {
  const auto [last, error] = std::from_chars(text.data(), text.data() + text.size(), number, 16);
  return last == text.data() + text.size() && error == std::errc{};
}

// Its keys come out in order, so the text depends on the values alone.
std::string header_of(const Manifest& manifest) {
  return Json{{"formatVersion", kBackupFormatVersion},
              {"volume", manifest.name.volume},
              {"name", manifest.name.backup},
              {"id", manifest.id},
              {"volumeId", manifest.volume_id},
              {"snapshot", manifest.snapshot},
              {"created", manifest.created},
              {"labels", manifest.labels},
              {"size", manifest.size},
              {"dataBytes", manifest.data_bytes},
              {"chunkSize", manifest.chunk_bytes}}
      .dump(-1, ' ', false, Json::error_handler_t::replace);
}

std::string checksum_of(const Manifest& manifest) {
  Sha256 hash;
  hash.add(bytes_of(header_of(manifest)));
  for (const ChunkEntry& chunk : manifest.chunks)
    hash.add(ByteWriter{}.put(chunk.index).put_text(text_of(chunk.name)).put(chunk.fingerprint).bytes());
  return hash.finish_hex();
}

// Nothing if none is known.
std::string stored_sizes_of(const Manifest& manifest) {
  if (std::ranges::none_of(manifest.chunks, &ChunkEntry::stored_bytes)) return "";
  std::string text = fmt::format(",\n\"{}\":[", kStoredSizesKey);
  for (const ChunkEntry& chunk : manifest.chunks) text += fmt::format("{},", chunk.stored_bytes);
  text.back() = ']';
  return text;
}

void take_stored_sizes(const Json& json, Manifest& manifest) {
  const auto sizes = json.find(kStoredSizesKey);
  if (sizes == json.end() || !sizes->is_array() || sizes->size() != manifest.chunks.size()) return;
  for (std::size_t index = 0; index < sizes->size(); ++index) {
    if ((*sizes)[index].is_number_unsigned()) (*sizes)[index].get_to(manifest.chunks[index].stored_bytes);
  }
}

std::optional<ChunkEntry> chunk_in(const Json& row) {
  if (row.size() != 3 || !row[0].is_number_unsigned() || !row[1].is_string() || !row[2].is_string())
    return {};
  const std::optional<ChunkName> name = parse_chunk_name(row[1].get_ref<const std::string&>());
  std::uint64_t fingerprint = 0;
  if (!name || !parse_hex(row[2].get_ref<const std::string&>(), fingerprint)) return {};
  return ChunkEntry{row[0].get<std::uint64_t>(), *name, fingerprint};
}

template <class T>
Result<void> take(const Json& object, const char* key, T& target) {
  try {
    object.at(key).get_to(target);
    return {};
  } catch (const Json::exception&) {
    return fail(ErrorCode::kCorrupt, "{} is missing, or has the wrong type", key);
  }
}

Result<void> take_header(const Json& json, Manifest& manifest) {
  for (const auto& [key, text] :
       {std::pair{"volume", &manifest.name.volume}, std::pair{"name", &manifest.name.backup},
        std::pair{"id", &manifest.id}, std::pair{"volumeId", &manifest.volume_id},
        std::pair{"snapshot", &manifest.snapshot}, std::pair{"created", &manifest.created},
        std::pair{"checksum", &manifest.checksum}})
    TRY(take(json, key, *text));
  TRY(take(json, "labels", manifest.labels));
  TRY(take(json, "size", manifest.size));
  TRY(take(json, "dataBytes", manifest.data_bytes));
  return take(json, "chunkSize", manifest.chunk_bytes);
}

Result<void> check(const Manifest& manifest) {
  if (manifest.checksum != checksum_of(manifest)) return fail(ErrorCode::kCorrupt, "it fails its checksum");
  if (manifest.size == 0 || manifest.size > kMaxContentBytes)
    return fail(ErrorCode::kCorrupt, "size is out of range");
  if (manifest.chunk_bytes < kMinChunkBytes || kMaxChunkBytes % manifest.chunk_bytes != 0)
    return fail(ErrorCode::kCorrupt, "chunkSize is out of range");
  const std::vector<ChunkEntry>& chunks = manifest.chunks;
  if (std::ranges::adjacent_find(chunks, std::greater_equal{}, &ChunkEntry::index) != chunks.end() ||
      (!chunks.empty() && chunks.back().index > (manifest.size - 1) / manifest.chunk_bytes))
    return fail(ErrorCode::kCorrupt, "its chunks are out of order, or past its size");
  return {};
}

}  // namespace

std::optional<ChunkName> parse_chunk_name(std::string_view hex) {
  ChunkName name{};
  if (hex.size() != 2 * name.size() || hex.find_first_not_of("0123456789abcdef") != std::string_view::npos)
    return {};
  for (std::size_t index = 0; index < name.size(); ++index) {
    std::uint8_t value = 0;
    parse_hex(hex.substr(2 * index, 2), value);
    name[index] = std::byte{value};
  }
  return name;
}

ChunkName name_of_chunk(Bytes content) {
  Sha256 hash;
  hash.add(content);
  const std::optional<ChunkName> name = parse_chunk_name(hash.finish_hex());
  CHECK(name);
  return *name;
}

std::string encode_manifest(Manifest& manifest) {
  manifest.checksum = checksum_of(manifest);
  std::string text = header_of(manifest);
  text.pop_back();
  text += fmt::format(",\n\"checksum\":\"{}\",\n\"chunks\":[", manifest.checksum);
  text.reserve(text.size() + (manifest.chunks.size() + 1) * kRowBytes);
  const char* separator = "";
  for (const ChunkEntry& chunk : manifest.chunks) {
    text += fmt::format("{}\n[{},\"{}\",\"{:x}\"]", std::exchange(separator, ","), chunk.index,
                        to_hex(chunk.name), chunk.fingerprint);
  }
  text += "]";
  constexpr std::string_view kEnd = "}\n";
  if (const std::string sizes = stored_sizes_of(manifest);
      text.size() + sizes.size() + kEnd.size() <= kMaxManifestBytes)
    text += sizes;
  text += kEnd;
  return text;
}

Result<Manifest> decode_manifest(std::string text) {
  const Result<std::string> decoded = decode_text_file(std::move(text));
  Manifest manifest;
  bool has_bad_row = false;
  // Each row is taken and dropped as it ends: a tree of them all would be ten times the table's size.
  const auto take_rows = [&](int depth, Json::parse_event_t event, Json& value) {
    if (depth != kRowDepth || event != Json::parse_event_t::array_end) return depth <= kRowDepth + 1;
    const std::optional<ChunkEntry> chunk = chunk_in(value);
    chunk ? manifest.chunks.push_back(*chunk) : void(has_bad_row = true);
    return false;
  };
  const Json json = decoded ? Json::parse(*decoded, take_rows, false) : Json{};
  if (!json.is_object()) return fail(ErrorCode::kCorrupt, "it is not a whole JSON object");
  std::uint64_t version = 0;
  TRY(take(json, "formatVersion", version));
  if (version > kBackupFormatVersion) {
    return fail(ErrorCode::kUnsupported, "it has format version {}, which is newer than this release's {}",
                version, kBackupFormatVersion);
  }
  if (has_bad_row || version == 0)
    return fail(ErrorCode::kCorrupt, "its version or its chunk table is malformed");
  TRY(take_header(json, manifest));
  TRY(check(manifest));
  take_stored_sizes(json, manifest);
  return manifest;
}

bool may_be_manifest(std::string_view text) {
  // The keys are in order, so every manifest begins like this.
  constexpr std::string_view kOpening = R"({"chunkSize":)";
  if (kOpening.starts_with(text) || !is_utf8(text) || text.find('\0') != std::string_view::npos) return true;
  return std::ranges::any_of(
      std::array{kOpening, std::string_view{R"("formatVersion")"}},
      [text](std::string_view trace) { return text.find(trace) != std::string_view::npos; });
}

}  // namespace drover
