#include "manager/app/volume_files.h"

#include "engine/device/names.h"
#include "engine/format/qemu_img.h"
#include "engine/image/output_file.h"
#include "engine/jobs/pull.h"
#include "engine/nbd/device_sink.h"
#include "engine/nbd/nbd_client.h"
#include "engine/nbd/tunnel.h"
#include "engine/rpc/controller_client.h"
#include "manager/api/fields.h"
#include "manager/client/lease.h"
#include "manager/client/waits.h"
#include "manager/messages/urls.h"
#include "sparse/base/log.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/file_source.h"
#include "sparse/transfer/local_copy.h"

namespace drover {
namespace {

// Longer than a controller takes to drop a replica that hangs.
constexpr Duration kNbdTimeout = std::chrono::seconds{60};

Result<void> write_with_qemu(const std::string& file, ImageFormat format, const v1::Volume& volume,
                             const std::stop_token& stop) {
  if (!has_tls()) return write_image_to_blank_export(file, format, volume.endpoint(), stop);
  // Only its owner may enter it.
  std::string folder = "/tmp/drover-import-XXXXXX";
  if (::mkdtemp(folder.data()) == nullptr) return fail_errno(errno, "make a folder in /tmp");
  Result<void> written = [&]() -> Result<void> {
    const NbdTunnel tunnel{TRY(Listener::on_unix_path(folder + "/socket")), TRY(endpoint_address(volume))};
    return write_image_to_blank_export(
        file, format, fmt::format("nbd+unix:///{}?socket={}/socket", volume.name(), folder), stop);
  }();
  log_if_failed(real_file_system().remove(folder));
  return written;
}

// Our own connection spans the whole import, so its flush fails if the volume has lost writes meanwhile.
Result<void> write_image(Source& source, const std::string& file, ImageFormat format,
                         const v1::Volume& volume, const std::stop_token& stop,
                         const ProgressHandler& on_progress) {
  const auto device = TRY(NbdClient::connect(TRY(endpoint_address(volume)), volume.name(), kNbdTimeout));
  const std::stop_callback hang_up{stop, [&device] { device->disconnect(); }};
  if (format == ImageFormat::kRaw)
    return copy_content(source, *make_blank_device_sink(*device), stop, on_progress);
  TRY(write_with_qemu(file, format, volume, stop));
  TRY(source.check_unchanged());
  return device->run({BlockOperation::kFlush});
}

Result<void> receive_snapshot(const v1::Volume& volume, const std::string& snapshot, const std::string& path,
                              const VolumeExport& request, const ProgressHandler& on_progress,
                              const std::stop_token& stop) {
  const ControllerClient controller = TRY(controller_of(volume, stop));
  if (!check_reachable_from(TRY(parse_host_port(volume.engine().address())), request.listen.host)) {
    return fail(ErrorCode::kRefused,
                "{} is served from another machine; --listen names an address of this one that it can reach",
                volume.name());
  }
  const Exporter exporter = [&](const HostPort& receiver, const std::string& token,
                                const std::stop_token& until) {
    v1::ExportSpec spec;
    spec.set_snapshot_name(snapshot);
    spec.set_receiver_address(receiver.text());
    spec.set_token(token);
    spec.set_export_backing_image_if_exist(true);
    return controller.until(until).export_volume(spec);
  };
  return pull(TRY(Listener::on_tcp(request.listen)), *TRY(open_file_sink(real_file_system(), path)), exporter,
              {request.listen.host, on_progress}, stop);
}

Result<v1::Volume> take_snapshot_for(const ManagerClient& manager, const std::string& volume,
                                     const Lease& lease) {
  v1::CreateSnapshotRequest order;
  order.set_name(lease.ticket());
  order.set_ticket(lease.ticket());
  TRY(manager.post<v1::Snapshot>(volume_path(volume) + "/snapshots", order));
  return manager.get<v1::Volume>(volume_path(volume));
}

}  // namespace

Result<void> check_is_no_url(const std::string& file) {
  if (!looks_like_url(file) || ::access(file.c_str(), F_OK) == 0) return {};
  return fail(ErrorCode::kNotFound,
              "there is no file {}; only `image create` takes a URL, with http:// or https://",
              quote_redacted(file));
}

Result<v1::Volume> import_volume(const ManagerClient& manager, VolumeImport request,
                                 const ProgressHandler& on_progress) {
  TRY(check_is_no_url(request.file));
  FileSystem& fs = real_file_system();
  const auto source = TRY(open_file_source(fs, request.file));
  const ImageInfo image = TRY(inspect_image(*TRY(fs.open(request.file, OpenMode::kRead)), request.format));
  if (image.virtual_size == 0) return fail(ErrorCode::kRefused, "{} is empty", request.file);
  if (request.volume.size().empty())
    request.volume.set_size(std::to_string(round_up(image.virtual_size, kSectorBytes)));
  if (TRY(parse_volume_size(request.volume.size())) < image.virtual_size)
    return fail(ErrorCode::kRefused, "the size is smaller than the image's {} bytes", image.virtual_size);

  Lease lease{manager, volume_path(request.volume.name()), word::kImport};
  request.volume.set_import_ticket(lease.ticket());
  TRY(manager.post<v1::Volume>("/v1/volumes", request.volume));
  v1::Volume volume = TRY(lease.await_controller());
  TRY(write_image(*source, request.file, image.format, volume, manager.stop(), on_progress));
  v1::TicketRequest finish;
  finish.set_ticket(lease.ticket());
  volume = TRY(manager.with_retry_timeout(kTicketLease)
                   .post<v1::Volume>(volume_path(volume.name()) + "/finish-import", finish));
  return VolumeWaits{manager, volume}.detached();
}

Result<v1::Volume> export_volume(const ManagerClient& manager, const VolumeExport& request,
                                 const ProgressHandler& on_progress) {
  if (request.file.find("://") != std::string::npos) TRY(check_is_no_url(request.file));
  const bool is_live = request.snapshot.empty();
  Lease lease{manager,
              is_live ? volume_path(request.volume) : snapshot_path(request.volume, request.snapshot),
              word::kExport};
  std::string snapshot = is_live ? lease.ticket() : request.snapshot;
  v1::Volume volume;
  TRY(write_output_file(request.file, [&](const std::string& path) -> Result<void> {
    volume = TRY(lease.await_controller());
    if (is_shallow(volume)) {
      snapshot = volume.origin().snapshot();
    } else {
      if (is_live) volume = TRY(take_snapshot_for(manager, volume.name(), lease));
      volume = TRY(VolumeWaits{manager, volume}.snapshot_taken(snapshot));
    }
    if (request.format == ImageFormat::kRaw)
      return receive_snapshot(volume, snapshot, path, request, on_progress, manager.stop());
    const std::string raw = scratch_file_for(path);
    Result<void> written = receive_snapshot(volume, snapshot, raw, request, on_progress, manager.stop());
    if (written) written = convert_image(raw, ImageFormat::kRaw, path, request.format, manager.stop());
    for (const std::string& scratch : {raw, incomplete_marker_of(raw)})
      log_if_failed(real_file_system().remove(scratch));
    return written;
  }));
  return volume;
}

}  // namespace drover
