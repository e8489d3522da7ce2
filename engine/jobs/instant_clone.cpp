#include "engine/jobs/instant_clone.h"

#include "engine/jobs/base_origin.h"
#include "engine/jobs/messages.h"
#include "engine/jobs/restore.h"
#include "sparse/base/text.h"

namespace drover {

Linker linker_for(const ReplicaClient& lender, v1::LayersLinkRequest request) {
  return [lender, request = std::move(request)](const std::string& folder) mutable -> Result<LinkedLayers> {
    request.set_folder(folder);
    return from_message(TRY(lender.link_layers(request).while_doing("link the layers")));
  };
}

Result<void> clone_at_once(Replica& replica, const v1::SnapshotCloneRequest& request,
                           const CloneSource& source, const std::stop_token& stop) {
  const v1::CloneSpec& spec = request.spec();
  const NewSnapshot& snapshot = source.plan.snapshot;
  if (source.is_longhorn || spec.force() || spec.export_backing_image_if_exist()) {
    return fail(
        ErrorCode::kInvalid,
        "only a full copy can come from Longhorn, replace data, or take in the source's backing file");
  }
  if (source.snapshot_id.empty() && !source.backup) {
    return fail(ErrorCode::kRefused,
                "snapshot {} was taken by Longhorn, and has no id; take a new one, or make a full copy",
                quote(snapshot.name));
  }
  if (!source.plan.shares_backing && !replica.catalog().volume.backing.path.empty())
    return fail(ErrorCode::kRefused, "the target has a backing file, and the source has none");
  const FlattenOrder order{.sources = {request.sources().begin(), request.sources().end()},
                           .fill = !spec.manual_flatten(),
                           .rate = spec.rate(),
                           .own_host = request.to_host()};
  const std::uint64_t slice_bytes = spec.slice_bytes() == 0 ? kDefaultSliceBytes : spec.slice_bytes();
  TRY(check_slice(slice_bytes));
  if (source.backup) {
    if (spec.mode() == v1::CloneSpec::LINKED)
      return fail(ErrorCode::kInvalid, "a backup has no layers to link");
    return replica.base.create(snapshot, order, base_for(*source.backup->manifest, snapshot.id, slice_bytes));
  }
  const ReplicaClient client = ReplicaClient{TRY(parse_host_port(request.from_address()))}.until(stop);
  if (spec.mode() == v1::CloneSpec::LINKED) {
    v1::LayersLinkRequest chain;
    chain.set_snapshot_id(source.snapshot_id);
    return replica.links.link_clone(snapshot, order, linker_for(client, chain));
  }
  NewBase base{{snapshot.id, snapshot.name, source.snapshot_id, slice_bytes}, source.plan.source_size};

  v1::SnapshotMapRequest question;
  question.set_snapshot_id(source.snapshot_id);
  base.map = TRY(fetch_map(client, question, base.size));
  return replica.base.create(snapshot, order, base);
}

}  // namespace drover
