// The calls that change nothing.

#include "csi/common/access.h"
#include "csi/controller/controller_calls.h"
#include "csi/controller/describe.h"
#include "csi/controller/parameters.h"
#include "manager/messages/backups.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// A token names the last entry given, so it holds whatever is made or deleted between pages.
constexpr std::string_view kTokenPrefix = "after:";

template <class Request, class Response, class Entry>
Result<Response> page_of(const Request& request, Response response,
                         const std::map<std::string, Entry>& entries) {
  const std::string& token = request.starting_token();
  if (request.max_entries() < 0) return fail(ErrorCode::kInvalid, "max_entries: it is negative");
  if (!token.empty() && !token.starts_with(kTokenPrefix))
    return fail(ErrorCode::kCancelled, "starting_token: {} is not one that was given out", quote(token));
  auto next = token.empty() ? entries.begin() : entries.upper_bound(token.substr(kTokenPrefix.size()));
  for (; next != entries.end() &&
         (request.max_entries() == 0 || response.entries_size() < request.max_entries());
       ++next)
    *response.add_entries() = next->second;
  if (next != entries.end()) response.set_next_token(std::string{kTokenPrefix} + std::prev(next)->first);
  return response;
}

template <class Reply>
Reply with_status(const v1::Volume& volume) {
  Reply reply;
  *reply.mutable_volume() = describe(volume);
  *reply.mutable_status()->mutable_volume_condition() = condition_of(volume);
  for (const v1::Ticket& ticket : volume.tickets()) {
    if (ticket.type() == word::kCsi) reply.mutable_status()->add_published_node_ids(ticket.client());
  }
  return reply;
}

}  // namespace

Result<spec::ValidateVolumeCapabilitiesResponse> serve(
    const ControllerCall& call, const spec::ValidateVolumeCapabilitiesRequest& request) {
  TRY(check_volume_id(request.volume_id()));
  if (request.volume_capabilities().empty())
    return fail(ErrorCode::kInvalid, "volume_capabilities: it is required");
  const v1::Volume volume = TRY(live_volume(call.manager, request.volume_id()));
  const Result<void> fits = [&]() -> Result<void> {
    for (const spec::VolumeCapability& capability : request.volume_capabilities()) {
      if (!TRY(access_of(capability)).is_read_only) TRY(check_is_regular(volume, "be written"));
    }
    const v1::CreateVolumeRequest asked = TRY(parse_volume_class(request.parameters())).volume;
    if (!asked.has_number_of_replicas() || is_shallow(volume) ||
        asked.number_of_replicas() == volume.number_of_replicas())
      return {};
    return fail(ErrorCode::kInvalid, "numberOfReplicas is {}", volume.number_of_replicas());
  }();
  spec::ValidateVolumeCapabilitiesResponse response;
  if (!fits) {
    response.set_message(fits.error().message());
    return response;
  }
  *response.mutable_confirmed()->mutable_volume_context() = request.volume_context();
  *response.mutable_confirmed()->mutable_volume_capabilities() = request.volume_capabilities();
  *response.mutable_confirmed()->mutable_parameters() = request.parameters();
  return response;
}

Result<spec::ControllerGetVolumeResponse> serve(const ControllerCall& call,
                                                const spec::ControllerGetVolumeRequest& request) {
  auto response =
      with_status<spec::ControllerGetVolumeResponse>(TRY(live_volume(call.manager, request.volume_id())));
  response.mutable_volume()->set_volume_id(request.volume_id());
  return response;
}

Result<spec::ListVolumesResponse> serve(const ControllerCall& call, const spec::ListVolumesRequest& request) {
  using Entry = spec::ListVolumesResponse::Entry;
  std::map<std::string, Entry> entries;
  for (const auto all = TRY(call.manager.get<v1::VolumeList>("/v1/volumes"));
       const v1::Volume& volume : all.items()) {
    if (!volume.deleting() && !volume.importing()) entries[volume.name()] = with_status<Entry>(volume);
  }
  return page_of(request, spec::ListVolumesResponse{}, entries);
}

Result<spec::ListSnapshotsResponse> serve(const ControllerCall& call,
                                          const spec::ListSnapshotsRequest& request) {
  std::map<std::string, spec::ListSnapshotsResponse::Entry> entries;
  for (const auto all = TRY(call.manager.get<v1::SnapshotList>("/v1/snapshots"));
       const v1::Snapshot& each : all.items()) {
    const spec::Snapshot snapshot = describe(each);
    // One that was not made to outlive its volume is there only for those who name it.
    const bool is_meant =
        request.snapshot_id().empty() ? each.keep() : snapshot.snapshot_id() == request.snapshot_id();
    if (is_meant && each.state() == word::kReady &&
        (request.source_volume_id().empty() || each.volume() == request.source_volume_id()))
      *entries[snapshot.snapshot_id()].mutable_snapshot() = snapshot;
  }
  // One that is named may be in the target alone, as for a VolumeSnapshotContent that is made by hand.
  const Result<DataSource> named = parse_snapshot_id(request.snapshot_id());
  if (named && !named->backup.empty()) {
    if (const Result<v1::Backup> found = live_backup(call.manager, *named); !is_not_found(found)) TRY(found);
  }
  for (const auto all = TRY(call.manager.get<v1::BackupList>("/v1/backups", {{"cached", "true"}}));
       const v1::Backup& each : all.items()) {
    const spec::Snapshot snapshot = describe(each);
    const bool is_cut = each.state() == word::kCompleted || (is_unfinished(each) && each.size() > 0);
    if (is_cut && (request.snapshot_id().empty() || snapshot.snapshot_id() == request.snapshot_id()) &&
        (request.source_volume_id().empty() || each.volume() == request.source_volume_id()))
      *entries[snapshot.snapshot_id()].mutable_snapshot() = snapshot;
  }
  return page_of(request, spec::ListSnapshotsResponse{}, entries);
}

}  // namespace drover
