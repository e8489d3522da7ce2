// Which blocks a snapshot has, and which differ from another's, from a replica's block maps.

#include "csi/controller/controller_calls.h"
#include "csi/controller/describe.h"
#include "manager/client/lease.h"
#include "sparse/base/range.h"

namespace drover {
namespace {

constexpr int kDefaultResults = 4096;
constexpr int kMaxResults = 65536;

template <class Request, class Response>
Result<void> stream_extents(const ControllerCall& call, const Request& request, const DataSource& target,
                            const std::string& base, const Stream<Response>& send) {
  if (request.max_results() < 0) return fail(ErrorCode::kInvalid, "max_results: it is negative");
  const auto size = static_cast<std::int64_t>(TRY(live_snapshot(call.manager, target)).size());
  if (size == 0) return fail(ErrorCode::kUnavailable, "the snapshot {} has not been taken", target.text());
  if (request.starting_offset() < 0 || request.starting_offset() > size)
    return fail(ErrorCode::kUnsupported, "starting_offset: {} is not from 0 to {}", request.starting_offset(),
                size);
  Lease lease{call.manager, snapshot_path(target.volume, target.snapshot), word::kExport};
  const v1::Volume holder = TRY(lease.await_controller());
  if (!base.empty() && find_snapshot(holder, base) == nullptr)
    return fail(ErrorCode::kInvalid, "base_snapshot_id: it is of another volume of the same name");
  const ControllerClient controller = TRY(controller_of(holder, call.manager.stop()));

  v1::ExtentsQuery query;
  query.set_snapshot_name(target.snapshot);
  query.set_base_snapshot_name(base);
  query.set_from(round_down(request.starting_offset(), kBlockBytes));
  const int per_message =
      request.max_results() == 0 ? kDefaultResults : std::min(request.max_results(), kMaxResults);
  Response response;
  response.set_block_metadata_type(spec::VARIABLE_LENGTH);
  response.set_volume_capacity_bytes(size);
  while (request.starting_offset() < size) {
    const v1::ExtentsPage page = TRY(controller.snapshot_extents(query));
    for (int index = 0; index + 1 < page.bounds_size(); index += 2) {
      if (response.block_metadata_size() == per_message) {
        if (!send(response)) return cancelled();
        response.clear_block_metadata();
      }
      spec::BlockMetadata& extent = *response.add_block_metadata();
      extent.set_byte_offset(static_cast<std::int64_t>(page.bounds(index)));
      extent.set_size_bytes(static_cast<std::int64_t>(page.bounds(index + 1) - page.bounds(index)));
      query.set_from(page.bounds(index + 1));
    }
    if (!page.has_more()) break;
  }
  // Also without extents, since it tells the size.
  return send(response) ? Result<void>{} : cancelled();
}

}  // namespace

Result<void> serve(const ControllerCall& call, const spec::GetMetadataAllocatedRequest& request,
                   const Stream<spec::GetMetadataAllocatedResponse>& send) {
  return stream_extents(call, request, TRY(parse_snapshot_id(request.snapshot_id())), "", send);
}

Result<void> serve(const ControllerCall& call, const spec::GetMetadataDeltaRequest& request,
                   const Stream<spec::GetMetadataDeltaResponse>& send) {
  TRY(require("target_snapshot_id", request.target_snapshot_id()));
  const DataSource base = TRY(parse_snapshot_id(request.base_snapshot_id()).while_doing("base_snapshot_id"));
  const DataSource target =
      TRY(parse_snapshot_id(request.target_snapshot_id()).while_doing("target_snapshot_id"));
  TRY(live_snapshot(call.manager, base));
  TRY(live_snapshot(call.manager, target));
  if (base.volume != target.volume)
    return fail(ErrorCode::kInvalid, "base_snapshot_id: it is of another volume than the target");
  return stream_extents(call, request, target, base.snapshot, send);
}

}  // namespace drover
