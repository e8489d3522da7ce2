// Making, growing and deleting volumes.

#include <fmt/format.h>

#include "csi/common/access.h"
#include "csi/controller/controller_calls.h"
#include "csi/controller/describe.h"
#include "csi/controller/parameters.h"
#include "engine/device/names.h"
#include "sparse/base/log.h"
#include "sparse/base/range.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr std::uint64_t kDefaultSize = kGiB;

struct Bounds {
  std::uint64_t least = 0;
  std::uint64_t most = kMaxContentBytes;

  bool admit(std::uint64_t size) const { return size >= least && size <= most; }
};

Result<Bounds> bounds_of(const spec::CapacityRange& range) {
  if (range.required_bytes() < 0 || range.limit_bytes() < 0)
    return fail(ErrorCode::kInvalid, "capacity_range: it is negative");
  if (range.limit_bytes() > 0 && range.required_bytes() > range.limit_bytes())
    return fail(ErrorCode::kInvalid, "capacity_range: required_bytes is more than limit_bytes");
  Bounds bounds{static_cast<std::uint64_t>(range.required_bytes())};
  if (range.limit_bytes() > 0) bounds.most = std::min<std::uint64_t>(bounds.most, range.limit_bytes());
  return bounds;
}

Result<std::uint64_t> size_within(Bounds bounds, std::uint64_t wish) {
  for (const std::uint64_t unit : {kBlockBytes, kSectorBytes}) {
    if (const std::uint64_t size = round_up(std::max(bounds.least, wish), unit); bounds.admit(size))
      return size;
  }
  return fail(ErrorCode::kUnsupported,
              "capacity_range: the volume needs {} bytes in whole sectors, and may have at most {}",
              std::max(bounds.least, wish), bounds.most);
}

Result<std::string> data_source_of(const spec::VolumeContentSource& content) {
  if (content.has_snapshot()) return TRY(parse_snapshot_id(content.snapshot().snapshot_id())).text();
  const std::string& id = content.volume().volume_id();
  TRY(check_volume_id(id).while_doing("volume_content_source"));
  return names_snapshot(id) ? id : DataSource{id}.text();
}

Result<std::uint64_t> size_of_source(const ManagerClient& manager, const DataSource& source) {
  if (!source.backup.empty()) {
    const v1::Backup backup = TRY(live_backup(manager, source));
    if (backup.state() == word::kCompleted) return backup.size();
    return fail(ErrorCode::kUnavailable, "the backup {} is {}{}{}", source.text(), backup.state(),
                backup.error().empty() ? "" : ": ", backup.error());
  }
  if (!source.snapshot.empty()) {
    const v1::Snapshot snapshot = TRY(live_snapshot(manager, source));
    if (is_taken(snapshot)) return snapshot.size();
    return fail(ErrorCode::kUnavailable, "the snapshot {} is {}", source.text(), snapshot.state());
  }
  const v1::Volume volume = TRY(live_volume(manager, source.volume));
  if (is_cloning(volume)) return Error{ErrorCode::kUnavailable, condition_of(volume).message()};
  return volume.size();
}

Result<std::uint64_t> size_of_clone(const ManagerClient& manager, const std::string& source, Bounds bounds,
                                    std::uint64_t least) {
  const std::uint64_t size = TRY(size_of_source(manager, TRY(parse_data_source(source))));
  // A claim like its source's is rounded up as that was.
  if (bounds.least == 0 || (bounds.least < size && size <= least)) bounds.least = size;
  const std::uint64_t wanted =
      bounds.least == size && bounds.admit(size) ? size : TRY(size_within(bounds, 0));
  if (wanted >= size) return wanted;
  return fail(ErrorCode::kUnsupported, "capacity_range: {} bytes is smaller than the source's {}", wanted,
              size);
}

Result<std::uint64_t> size_of_new(const ManagerClient& manager, const VolumeClass& wanted,
                                  const Access& access, Bounds bounds) {
  std::uint64_t least = least_size_of(wanted, access);
  if (!wanted.volume.data_source().empty())
    return size_of_clone(manager, wanted.volume.data_source(), bounds, least);
  if (!wanted.image.name().empty()) {
    if (!wanted.image.url().empty()) TRY(manager.post<v1::Image>("/v1/images", wanted.image));
    least = TRY(await_image(manager, wanted.image.name(), false, ignore_progress)).size();
  }
  return size_within(bounds,
                     bounds.least > 0
                         ? least
                         : std::max(least, std::min(kDefaultSize, round_down(bounds.most, kBlockBytes))));
}

// A snapshot that is only to be read need not be copied, unless the class says how.
Result<bool> is_to_be_shallow(const ManagerClient& manager, const v1::CreateVolumeRequest& order,
                              bool is_read_only, const std::optional<v1::Volume>& existing) {
  const bool is_asked_for = order.clone_mode() == word::kShallow;
  if (is_asked_for && !is_read_only)
    return fail(ErrorCode::kInvalid,
                "volume_capabilities: the cloneMode shallow needs read-only access modes");
  if (order.data_source().empty() || !is_read_only || !(is_asked_for || order.clone_mode().empty()))
    return false;
  if (existing) return is_asked_for || is_shallow(*existing);
  const DataSource source = TRY(parse_data_source(order.data_source()));
  if (!source.backup.empty()) return is_asked_for;
  if (!source.snapshot.empty() || is_shallow(TRY(live_volume(manager, source.volume)))) return true;
  if (!is_asked_for) return false;
  return fail(ErrorCode::kInvalid,
              "volume_content_source: a shallow volume refers to a snapshot, and {} is a regular volume",
              source.volume);
}

// It takes no room, so the capacity that is asked for means nothing.
Result<void> make_shallow(const ManagerClient& manager, v1::CreateVolumeRequest& order, bool exists) {
  if (!exists) TRY(size_of_source(manager, TRY(parse_data_source(order.data_source()))));
  order.set_clone_mode(word::kShallow);
  order.clear_thick();
  return {};
}

// A volume that has no room is taken back, so that a later try may go elsewhere.
Result<v1::Volume> await_placement(const ManagerClient& manager, const v1::Volume& volume) {
  Result<v1::Volume> placed = VolumeWaits{manager, volume}.placed();
  if (!placed && placed.error().code() == ErrorCode::kNoSpace)
    TRY(manager.remove(volume_path(volume.name())));
  // It exists, so the caller must not take the failure as final.
  if (!placed && placed.error().code() == ErrorCode::kRefused)
    return Error{ErrorCode::kUnavailable, placed.error().message()};
  return placed;
}

}  // namespace

Result<spec::CreateVolumeResponse> serve(const ControllerCall& call,
                                         const spec::CreateVolumeRequest& request) {
  TRY(require("name", request.name()));
  if (request.volume_capabilities().empty())
    return fail(ErrorCode::kInvalid, "volume_capabilities: it is required");
  if (!request.mutable_parameters().empty())
    return fail(ErrorCode::kInvalid, "mutable_parameters: there are none");
  Access access{.is_block = true};
  bool is_read_only = true;
  for (const spec::VolumeCapability& capability : request.volume_capabilities()) {
    const Access each = TRY(access_of(capability));
    is_read_only &= each.is_read_only;
    if (access.is_block) access = each;
  }
  const Bounds bounds = TRY(bounds_of(request.capacity_range()));
  VolumeClass wanted = TRY(parse_volume_class(request.parameters()));
  v1::CreateVolumeRequest& order = wanted.volume;
  order.set_name(record_name_for(request.name()));
  if (request.has_volume_content_source())
    order.set_data_source(TRY(data_source_of(request.volume_content_source())));
  // One class serves both new volumes and clones, which lie on their source's image.
  order.data_source().empty() ? order.clear_clone_mode() : order.clear_backing_image();
  // A backup has no layers to link, and lazy is the mode that is ready at once as well.
  if (order.clone_mode() == word::kLinked && order.data_source().starts_with("bk://"))
    order.set_clone_mode(word::kLazy);
  if (order.clone_mode() != word::kLazy) {
    order.clear_clone_slice();
    order.clear_manual_flatten();
  }

  const InFlight::Claim claim = TRY(call.in_flight.claim(order.name()));
  const std::optional<v1::Volume> existing = TRY(find_existing(call.manager, order.name()));
  if (TRY(is_to_be_shallow(call.manager, order, is_read_only, existing))) {
    TRY(make_shallow(call.manager, order, existing.has_value()));
  } else if (existing && !bounds.admit(existing->size())) {
    return fail(ErrorCode::kExists, "the volume {} already exists, with {} bytes", order.name(),
                existing->size());
  } else {
    order.set_size(
        std::to_string(existing ? existing->size() : TRY(size_of_new(call.manager, wanted, access, bounds))));
  }
  if (!existing && !wanted.ignored.empty())
    log_info("{}: these parameters have no effect here: {}", order.name(), fmt::join(wanted.ignored, ", "));
  const auto volume = TRY(call.manager.post<v1::Volume>("/v1/volumes", order));
  spec::CreateVolumeResponse response;
  *response.mutable_volume() = describe(TRY(await_placement(call.manager, volume)));
  if (request.has_volume_content_source())
    *response.mutable_volume()->mutable_content_source() = request.volume_content_source();
  return response;
}

Result<spec::DeleteVolumeResponse> serve(const ControllerCall& call,
                                         const spec::DeleteVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  TRY(call.manager.remove(volume_path(volume_name_of(request.volume_id()))));
  return spec::DeleteVolumeResponse{};
}

Result<spec::ControllerExpandVolumeResponse> serve(const ControllerCall& call,
                                                   const spec::ControllerExpandVolumeRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  if (!request.has_capacity_range()) return fail(ErrorCode::kInvalid, "capacity_range: it is required");
  const Bounds bounds = TRY(bounds_of(request.capacity_range()));
  const InFlight::Claim claim = TRY(call.in_flight.claim(request.volume_id()));
  v1::Volume volume = TRY(live_volume(call.manager, request.volume_id()));
  TRY(check_is_regular(volume, "be expanded"));
  if (!bounds.admit(volume.size())) {
    if (is_cloning(volume)) return Error{ErrorCode::kUnavailable, condition_of(volume).message()};
    v1::UpdateVolumeRequest order;
    order.set_size(std::to_string(TRY(size_within(bounds, volume.size()))));
    volume = TRY(call.manager.patch<v1::Volume>(volume_path(volume.name()), order));
  }
  volume = TRY(VolumeWaits{call.manager, volume}.expanded(volume.size()));
  spec::ControllerExpandVolumeResponse response;
  response.set_capacity_bytes(static_cast<std::int64_t>(volume.current_size()));
  // Even a raw device has to be told.
  response.set_node_expansion_required(true);
  return response;
}

}  // namespace drover
