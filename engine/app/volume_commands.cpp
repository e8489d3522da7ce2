#include "engine/app/commands.h"
#include "engine/app/output.h"
#include "sparse/base/text.h"
#include "sparse/cli/token_file.h"

namespace drover {
namespace {

struct ExportCommand {
  v1::ExportSpec spec;
  std::string host;
  std::uint64_t port = 0;
  std::string token_file;
  std::uint64_t rate = 0;
  bool export_backing = false;

  Result<void> run(const ControllerClient& controller) {
    spec.set_receiver_address(TRY(make_host_port(host, port)).text());
    spec.set_token(TRY(read_token_file(token_file)));
    spec.set_rate(rate);
    spec.set_export_backing_image_if_exist(export_backing);
    return controller.export_volume(spec);
  }
};

void declare_export(const Command& root, const Remote& remote) {
  const auto order = std::make_shared<ExportCommand>();
  const auto set_port = [order](const std::string& text) -> Result<void> {
    const auto port = parse_unsigned(text);
    if (!port) return fail(ErrorCode::kInvalid, "{} is not a port number", quote(text));
    order->port = *port;
    return {};
  };
  const Command command =
      root.subcommand("export-volume", "Send a snapshot to a receiver, Drover's or Longhorn's");
  command.alias("export");
  add_snapshot_name(command, "--snapshot-name",
                    [order](const std::string& name) { order->spec.set_snapshot_name(name); });
  command.text("--receiver-address", "HOST", order->host, "Where the receiver runs").required();
  command.value("--receiver-port", "PORT", set_port, "Its port").required();
  command.text("--token-file", "FILE", order->token_file, "Holds the receiver's token");
  command.flag("--export-backing-image-if-exist", order->export_backing, "Send the backing file's data too");
  command.rate(order->rate);
  command.examples({"drover-sync receive monday.img --listen 127.0.0.1:9700 &",
                    "drover-engine export-volume --snapshot-name monday --receiver-address 127.0.0.1 "
                    "--receiver-port 9700"});
  command.runs(remote.action([order](const ControllerClient& controller) { return order->run(controller); }));
}

void declare_expand(const Command& root, const Remote& remote) {
  const auto size = std::make_shared<std::uint64_t>();
  const Command command =
      root.subcommand("expand", "Grow the volume; NBD clients see it when they next connect");
  command.size("--size", *size, "The new size").required();
  command.examples({"drover-engine --url 127.0.0.1:9501 expand --size 20GiB"});
  command.runs(remote.action([size](const ControllerClient& controller) {
    v1::VolumeExpandRequest request;
    request.set_size(*size);
    return controller.expand(request);
  }));
}

Result<void> scrub(const ControllerClient& controller) {
  const v1::ScrubReportByReplica reports = TRY(controller.scrub());
  print_scrub_reports(reports);
  for (const auto& [address, report] : reports.replicas()) {
    if (!report.error().empty()) return fail(ErrorCode::kCorrupt, "scrub {}: {}", address, report.error());
  }
  return {};
}

}  // namespace

void declare_volume_commands(const Command& root, const Remote& remote) {
  declare_export(root, remote);
  declare_expand(root, remote);
  root.subcommand("scrub", "Check every block on every replica, and repair the damaged ones from the others")
      .runs(remote.action(scrub));
  root.subcommand("info", "Describe the volume, as JSON")
      .runs(remote.printing(&ControllerClient::get, print_volume_info));
}

}  // namespace drover
