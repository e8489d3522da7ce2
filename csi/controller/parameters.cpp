#include "csi/controller/parameters.h"

#include <nlohmann/json.hpp>

#include <array>

#include "csi/common/access.h"
#include "engine/device/names.h"
#include "manager/messages/urls.h"
#include "manager/messages/words.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

using namespace std::string_view_literals;

constexpr std::array kIgnored{"backupBlockSize"sv,
                              "backupTargetName"sv,
                              "dataEngine"sv,
                              "dataLocality"sv,
                              "disableRevisionCounter"sv,
                              "diskSelector"sv,
                              "exclusive"sv,
                              "frontend"sv,
                              "migratable"sv,
                              "nfsOptions"sv,
                              "nodeSelector"sv,
                              "replicaAutoBalance"sv,
                              "replicaDiskSoftAntiAffinity"sv,
                              "replicaSoftAntiAffinity"sv,
                              "replicaZoneSoftAntiAffinity"sv,
                              "revisionCounterDisabled"sv,
                              "share"sv,
                              "shareManagerNodeSelector"sv,
                              "shareManagerTolerations"sv,
                              "strictTopology"sv,
                              "unmapMarkSnapChainRemoved"sv,
                              "volumeTopology"sv};

// Passing over one of these would leave data unprotected or missing, without a word.
constexpr std::array<std::pair<std::string_view, std::string_view>, 3> kRefused{{
    {"encrypted", "Drover does not encrypt volumes"},
    {"fromBackup", "Drover does not read Longhorn's backups"},
    {"recurringJobSelector", "Drover takes no snapshots or backups on a schedule"},
}};

constexpr std::string_view kKubernetesPrefix = "csi.storage.k8s.io/";
constexpr std::string_view kUnknownKey = "there is no such parameter";
constexpr std::uint32_t kMaxMinutes = UINT32_MAX / 60;

Result<bool> parse_flag(const std::string& value) {
  const std::string word = to_lower(value);
  if (word == "enabled" || word == "disabled" || word == "ignored") return word == "enabled";
  return parse_boolean(value);
}

Result<std::uint32_t> parse_count(const std::string& value, std::uint32_t least, std::uint32_t most) {
  const auto number = parse_unsigned(value);
  if (number && *number >= least && *number <= most) return static_cast<std::uint32_t>(*number);
  return fail(ErrorCode::kInvalid, "{} is not a number from {} to {}", quote(value), least, most);
}

Result<std::string> url_in(const std::string& json) {
  const auto object = nlohmann::json::parse(json, nullptr, false);
  if (object.is_object() && object.contains("url") && object.at("url").is_string())
    return object.at("url").get<std::string>();
  return fail(ErrorCode::kInvalid, R"(it must be like {{"url": "https://..."}})");
}

// The sidecars add the names of the objects that a call is for. Those make useful labels.
bool take_kubernetes_key(const std::string& key, const std::string& value, Parameters& labels) {
  if (key.starts_with(kKubernetesPrefix) && !value.empty() && key.find("secret") == std::string::npos)
    labels[key] = value;
  return key.starts_with(kKubernetesPrefix) || key.starts_with("storage.kubernetes.io/");
}

Result<void> take_image_parameter(const std::string& key, const std::string& value, VolumeClass& parsed) {
  if (key == "backingImage") {
    TRY(check_record_name(value));
    parsed.volume.set_backing_image(value);
    parsed.image.set_name(value);
  } else if (key == "backingImageURL") {
    parsed.image.set_url(value);
  } else if (key == "backingImageDataSourceParameters") {
    parsed.image.set_url(TRY(url_in(value)));
  } else if (key == "backingImageChecksum") {
    constexpr std::size_t kSha256Digits = 64;
    if (value.size() != kSha256Digits)
      return fail(ErrorCode::kInvalid, "it must be a SHA-256, where Longhorn's is a SHA-512");
    parsed.image.set_checksum(value);
  } else if (key != "backingImageDataSourceType") {
    return fail(ErrorCode::kNotFound, "{}", kUnknownKey);
  } else if (to_lower(value) != "download") {
    return fail(ErrorCode::kInvalid, "only download is supported; `drover image create` uploads a file");
  }
  return {};
}

Result<void> take_parameter(const std::string& key, const std::string& value, VolumeClass& parsed) {
  v1::CreateVolumeRequest& volume = parsed.volume;
  if (key == "numberOfReplicas") {
    volume.set_number_of_replicas(TRY(parse_count(value, 1, kMaxReplicas)));
  } else if (key == "staleReplicaTimeout") {
    if (const std::uint32_t minutes = TRY(parse_count(value, 0, kMaxMinutes)))
      volume.set_longest_grace_seconds(60 * minutes);
  } else if (key == "cloneMode") {
    volume.set_clone_mode(TRY(parse_clone_mode(value)));
  } else if (key == "cloneSlice") {
    TRY(parse_size(value));
    volume.set_clone_slice(value);
  } else if (key == "manualFlatten") {
    volume.set_manual_flatten(TRY(parse_flag(value)));
  } else if (key == "dataSource") {
    volume.set_data_source(TRY(parse_data_source(value)).text());
  } else if (key == "thin") {
    volume.set_thick(!TRY(parse_flag(value)));
  } else if (key == "freezeFilesystemForSnapshot") {
    volume.set_freeze_for_snapshots(TRY(parse_flag(value)));
  } else if (key == kFsTypeKey || key == "fstype" || key == kMkfsKey) {
    if (key != kMkfsKey) TRY(check_fs_type(value));
    (*volume.mutable_labels())[key == kMkfsKey ? kMkfsKey : kFsTypeKey] = value;
  } else {
    return take_image_parameter(key, value, parsed);
  }
  return {};
}

bool is_known(const std::string& key) {
  VolumeClass scratch;
  const Result<void> taken = take_parameter(key, "", scratch);
  return taken || taken.error().code() != ErrorCode::kNotFound;
}

}  // namespace

Result<VolumeClass> parse_volume_class(const Parameters& parameters) {
  VolumeClass parsed;
  for (const auto& [key, text] : std::map<std::string, std::string>{parameters.begin(), parameters.end()}) {
    const std::string value{trim(text)};
    const std::string field = "parameter " + quote(key);
    if (take_kubernetes_key(key, value, *parsed.volume.mutable_labels())) continue;
    if (const auto* refused = std::ranges::find(kRefused, key, [](const auto& each) { return each.first; });
        refused != kRefused.end()) {
      if (value.empty() || to_lower(value) == "false" || value == "[]") continue;
      return fail(ErrorCode::kInvalid, "{}: {}", field, refused->second);
    }
    if (std::ranges::count(kIgnored, key) > 0) {
      parsed.ignored.push_back(key);
    } else if (!is_known(key)) {
      return fail(ErrorCode::kInvalid, "{}: {}", field, kUnknownKey);
    } else if (!value.empty()) {
      TRY(take_parameter(key, value, parsed).while_doing(field));
    }
  }
  if (!parsed.image.url().empty() && parsed.image.name().empty())
    return fail(ErrorCode::kInvalid, R"(parameter "backingImage": it is required beside an image's URL)");
  if (!parsed.image.url().empty()) TRY(check_image_url(parsed.image.url()).while_doing("the backing image"));
  return parsed;
}

std::uint64_t least_size_of(const VolumeClass& wanted, const Access& access) {
  if (access.is_block) return 1;
  const Parameters& labels = wanted.volume.labels();
  return least_bytes_for(access.fs_type.empty() && labels.contains(kFsTypeKey) ? labels.at(kFsTypeKey)
                                                                               : access.fs_type);
}

Result<SnapshotClass> parse_snapshot_class(const Parameters& parameters) {
  SnapshotClass parsed;
  v1::CreateSnapshotRequest& request = parsed.snapshot;
  request.set_keep(true);
  for (const auto& [key, text] : parameters) {
    if (take_kubernetes_key(key, std::string{trim(text)}, *request.mutable_labels())) continue;
    const std::string value = to_lower(trim(text));
    const std::string field = "parameter " + quote(key);
    if (key == "freezeFilesystemForSnapshot") {
      request.set_freeze(TRY(parse_flag(value).while_doing(field)));
    } else if (key == "backupMode") {
      parsed.is_full = value == "full";
      if (!parsed.is_full && value != "incremental" && !value.empty())
        return fail(ErrorCode::kInvalid, "{}: {} is not incremental or full", field, quote(value));
    } else if (key != "type") {
      return fail(ErrorCode::kInvalid, "{}: {}", field, kUnknownKey);
    } else if (value == "bak") {
      parsed.is_backup = true;
    } else if (value != "snap" && !value.empty()) {
      return fail(ErrorCode::kInvalid, "{}: {} is not supported; there are snap and bak", field,
                  quote(value));
    }
  }
  return parsed;
}

}  // namespace drover
