#include "manager/app/volume_files.h"

#include <thread>

#include "engine/agent/pull.h"
#include "engine/image/output_file.h"
#include "engine/nbd/device_sink.h"
#include "engine/nbd/nbd_client.h"
#include "engine/replica/create_replica.h"
#include "engine/rpc/controller_client.h"
#include "manager/api/fields.h"
#include "manager/client/waits.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/file_source.h"
#include "sparse/transfer/local_copy.h"

namespace drover {
namespace {

// Longer than a controller takes to drop a replica that hangs.
constexpr Duration kNbdTimeout = std::chrono::seconds{60};

// Renews a ticket for as long as it lives. If this process dies, the ticket lapses.
class Lease {
 public:
  Lease(const ManagerClient& manager, const std::string& volume, const v1::AttachRequest& ticket)
      : manager_{manager.until({})},
        path_{volume_path(volume)},
        renewer_{[this, ticket](const std::stop_token& stop) {
          while (sleep_until(Clock::now() + kTicketLease / 6, stop))
            std::ignore = manager_.until(stop).post<v1::Volume>(path_ + "/attach", ticket);
        }} {
    release_.set_ticket(ticket.ticket());
  }
  Lease(const Lease&) = delete;
  Lease& operator=(const Lease&) = delete;
  ~Lease() {
    renewer_ = {};
    std::ignore = manager_.post<v1::Volume>(path_ + "/detach", release_);
  }

 private:
  const ManagerClient manager_;
  const std::string path_;
  v1::TicketRequest release_;
  std::jthread renewer_;
};

v1::AttachRequest new_ticket(const char* type) {
  v1::AttachRequest ticket;
  ticket.set_type(type);
  ticket.set_ticket(random_name(type));
  return ticket;
}

// Our own connection spans the whole import, so its flush fails if the volume has lost writes meanwhile.
Result<void> write_image(Source& source, const std::string& file, ImageFormat format,
                         const v1::Volume& volume, const std::stop_token& stop,
                         const ProgressHandler& on_progress) {
  const std::string& uri = volume.endpoint();
  const auto device = TRY(
      NbdClient::connect(TRY(parse_host_port(uri.substr(0, uri.rfind('/')))), volume.name(), kNbdTimeout));
  const std::stop_callback hang_up{stop, [&device] { device->disconnect(); }};
  if (format == ImageFormat::kRaw)
    return copy_content(source, *make_blank_device_sink(*device), stop, on_progress);
  TRY(write_qcow2_to_blank_export(file, uri, stop));
  TRY(source.check_unchanged());
  return device->run({BlockOperation::kFlush});
}

Result<void> receive_snapshot(const v1::Volume& volume, const std::string& snapshot, const std::string& path,
                              const VolumeExport& request, const ProgressHandler& on_progress,
                              const std::stop_token& stop) {
  const ControllerClient controller{TRY(parse_host_port(volume.engine().address())), stop,
                                    volume.engine().name()};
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

// Gives the volume once it serves, and has the snapshot.
Result<v1::Volume> prepare_export(const ManagerClient& manager, v1::Volume volume,
                                  const std::string& snapshot, const std::string& ticket) {
  if (snapshot == ticket) {
    v1::CreateSnapshotRequest order;
    order.set_name(snapshot);
    order.set_ticket(ticket);
    TRY(manager.post<v1::Snapshot>(volume_path(volume.name()) + "/snapshots", order));
    volume = TRY(manager.get<v1::Volume>(volume_path(volume.name())));
  }
  if (find_snapshot(volume, snapshot) == nullptr) return not_found("snapshot", snapshot);
  VolumeWaits waits{manager, std::move(volume)};
  TRY(waits.snapshot_taken(snapshot));
  return waits.attached(ticket);
}

}  // namespace

Result<v1::Volume> import_volume(const ManagerClient& manager, VolumeImport request,
                                 const ProgressHandler& on_progress) {
  FileSystem& fs = real_file_system();
  const auto source = TRY(open_file_source(fs, request.file));
  const ImageInfo image = TRY(inspect_image(*TRY(fs.open(request.file, OpenMode::kRead)), request.format));
  if (image.virtual_size == 0) return fail(ErrorCode::kRefused, "{} is empty", request.file);
  if (request.volume.size().empty())
    request.volume.set_size(std::to_string(round_up(image.virtual_size, kSectorBytes)));
  if (TRY(parse_volume_size(request.volume.size())) < image.virtual_size)
    return fail(ErrorCode::kRefused, "the size is smaller than the image's {} bytes", image.virtual_size);

  const v1::AttachRequest ticket = new_ticket(word::kImport);
  request.volume.set_import_ticket(ticket.ticket());
  auto volume = TRY(manager.post<v1::Volume>("/v1/volumes", request.volume));
  const Lease lease{manager, volume.name(), ticket};
  volume = TRY(VolumeWaits{manager, volume}.attached(ticket.ticket()));
  TRY(write_image(*source, request.file, image.format, volume, manager.stop(), on_progress));
  v1::TicketRequest finish;
  finish.set_ticket(ticket.ticket());
  volume = TRY(manager.with_patience(kTicketLease)
                   .post<v1::Volume>(volume_path(volume.name()) + "/finish-import", finish));
  return VolumeWaits{manager, volume}.detached();
}

Result<v1::Volume> export_volume(const ManagerClient& manager, const VolumeExport& request,
                                 const ProgressHandler& on_progress) {
  const v1::AttachRequest ticket = new_ticket(word::kExport);
  const std::string snapshot = request.snapshot.empty() ? ticket.ticket() : request.snapshot;
  v1::Volume volume;
  TRY(write_output_file(request.file, [&](const std::string& path) -> Result<void> {
    volume = TRY(manager.post<v1::Volume>(volume_path(request.volume) + "/attach", ticket));
    const Lease lease{manager, volume.name(), ticket};
    volume = TRY(prepare_export(manager, volume, snapshot, ticket.ticket()));
    if (request.format == ImageFormat::kRaw)
      return receive_snapshot(volume, snapshot, path, request, on_progress, manager.stop());
    const std::string raw = scratch_file_for(path);
    Result<void> written = receive_snapshot(volume, snapshot, raw, request, on_progress, manager.stop());
    if (written) written = convert_to_qcow2(raw, path, manager.stop());
    for (const std::string& scratch : {raw, incomplete_marker_of(raw)})
      log_if_failed(real_file_system().remove(scratch));
    return written;
  }));
  return volume;
}

}  // namespace drover
