#include "engine/jobs/clone_source.h"

#include "engine/jobs/restore.h"
#include "engine/rpc/longhorn_client.h"
#include "engine/rpc/replica_client.h"
#include "sparse/base/text.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {
namespace {

Error not_on_source(const std::string& snapshot, const HostPort& source) {
  return fail(ErrorCode::kNotFound, "snapshot {} not found on the source replica {}", quote(snapshot),
              replica_url(source));
}

Result<bool> shares_backing(const v1::ReplicaInfo& source, const v1::CloneSpec& spec,
                            const BackingRecord& ours) {
  if (source.backing_file().empty() || spec.export_backing_image_if_exist()) return false;
  if (source.backing_digest() == ours.digest) return true;
  return fail(
      ErrorCode::kRefused,
      "the source lies on the backing file {}, and the target has {}; make the target on the same image, or "
      "pass --export-backing-image-if-exist",
      source.backing_file(), ours.path.empty() ? "none" : "a different one");
}

Exporter exporter_for(const ReplicaClient& client, const std::string& replica_id, const v1::CloneSpec& spec,
                      v1::ExportSpec::Role role) {
  v1::VolumeExportRequest order;
  order.set_replica_id(replica_id);
  order.mutable_spec()->set_snapshot_name(spec.snapshot_name());
  order.mutable_spec()->set_export_backing_image_if_exist(spec.export_backing_image_if_exist());
  order.mutable_spec()->set_rate(spec.rate());
  order.mutable_spec()->set_role(role);
  return exporter_of(client, &ReplicaClient::export_volume, order);
}

Result<void> consult_drover(CloneSource& source, const v1::SnapshotCloneRequest& request,
                            const HostPort& address, const BackingRecord& backing,
                            const std::stop_token& stop) {
  const ReplicaClient client{address};
  const v1::ReplicaInfo info = TRY(client.until(stop).get());
  if (info.replica_id() != request.from_replica_id()) {
    return fail(ErrorCode::kRefused, "another replica has taken the source's address {}", address.text());
  }
  const v1::CloneSpec& spec = request.spec();
  const auto layer = std::ranges::find(info.layers(), spec.snapshot_name(), &v1::LayerInfo::name);
  if (layer == info.layers().end() || layer->removed()) return not_on_source(spec.snapshot_name(), address);
  source.plan.source_size = layer->size();
  source.snapshot_id = layer->id();
  const std::string& origin_id = layer->origin_id().empty() ? layer->id() : layer->origin_id();
  if (origin_id != source.plan.snapshot.id) source.plan.snapshot.origin_id = origin_id;
  source.plan.shares_backing = TRY(shares_backing(info, spec, backing));
  source.plan.snapshot.labels = {layer->labels().begin(), layer->labels().end()};

  const bool has_help = !request.helpers().empty();
  source.run_export =
      exporter_for(client, info.replica_id(), spec, has_help ? v1::ExportSpec::LEADS : v1::ExportSpec::ALONE);
  for (const v1::Peer& helper : request.helpers()) {
    source.helpers.push_back(exporter_for(ReplicaClient{TRY(parse_host_port(helper.address()))},
                                          helper.replica_id(), spec, v1::ExportSpec::HELPS));
  }
  return {};
}

Result<void> consult_longhorn(CloneSource& source, const HostPort& address, const std::stop_token& stop) {
  const std::string& snapshot = source.plan.snapshot.name;
  const ptypes::Replica info = TRY(longhorn::get_replica(address, stop));
  if (info.rebuilding())
    return fail(ErrorCode::kRefused, "the Longhorn replica is rebuilding, so it is incomplete");
  const auto disk = info.disks().find(snapshot_layer_name(snapshot));
  if (disk == info.disks().end() ? !info.disks().empty() : disk->second.removed())
    return not_on_source(snapshot, address);
  source.plan.source_size = parse_unsigned(info.size()).value_or(0);
  source.run_export = [address, snapshot](const HostPort& receiver, const std::string& /*token*/,
                                          const std::stop_token& until) {
    return longhorn::export_volume(address, snapshot, receiver, until);
  };
  return {};
}

}  // namespace

Result<CloneSource> consult_source(const v1::SnapshotCloneRequest& request, const BackingRecord& backing,
                                   const std::stop_token& stop) {
  const v1::CloneSpec& spec = request.spec();
  TRY(check_snapshot_name(spec.snapshot_name()));
  TRY(check_rate(spec.rate()));
  CloneSource source{.plan = {.snapshot = {.name = spec.snapshot_name(),
                                           .id = request.snapshot().id(),
                                           .created = request.snapshot().created(),

                                           .limit = request.snapshot().limit()},
                              .force = spec.force()},
                     .is_longhorn = request.from_longhorn(),
                     .rate = spec.rate()};
  if (spec.has_backup()) {
    const Manifest& manifest = *source.backup.emplace(TRY(open_for_restore(spec.backup(), stop))).manifest;
    source.plan.snapshot.source = manifest.name.text();
    source.plan.source_size = manifest.size;
    if (spec.check_backup()) TRY(source.backup->repository.check_chunks_exist(manifest, stop));
    return source;
  }
  const HostPort address = TRY(parse_host_port(request.from_address()));
  TRY(check_reachable_from(address, request.to_host()));
  source.plan.snapshot.source = replica_url(address);
  TRY(source.is_longhorn ? consult_longhorn(source, address, stop)
                         : consult_drover(source, request, address, backing, stop));
  return source;
}

}  // namespace drover
