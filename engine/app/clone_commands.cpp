#include "engine/app/commands.h"
#include "engine/app/output.h"
#include "engine/device/names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

struct CloneCommand {
  v1::VolumeCloneRequest request;
  HostPort from_controller;
  HostPort from_longhorn;
  std::uint64_t rate = 0;
  std::uint64_t slice = 0;
  bool manual_flatten = false;
  bool export_backing = false;
  bool force = false;

  Result<void> run(const ControllerClient& controller) {
    if (from_controller.port != 0) request.set_from_controller_address(from_controller.text());
    if (from_longhorn.port != 0) request.set_from_longhorn_replica(from_longhorn.text());
    if (request.source_case() == v1::VolumeCloneRequest::SOURCE_NOT_SET) {
      return fail(ErrorCode::kInvalid, "--from-controller-address or --from-longhorn-replica is required");
    }
    request.mutable_spec()->set_rate(rate);
    request.mutable_spec()->set_export_backing_image_if_exist(export_backing);
    request.mutable_spec()->set_force(force);
    if ((slice != 0 || manual_flatten) && request.spec().mode() != v1::CloneSpec::LAZY)
      return fail(ErrorCode::kInvalid, "--slice and --manual-flatten need --mode lazy");
    request.mutable_spec()->set_slice_bytes(slice);
    request.mutable_spec()->set_manual_flatten(manual_flatten);
    return wait_with_progress(
        controller, [&] { return controller.clone(request); }, &ControllerClient::clone_status,
        "snapshot clone-cancel");
  }
};

Result<v1::CloneSpec::Mode> parse_mode(const std::string& text) {
  const std::string word = to_lower(text);
  if (word == "full-copy") return v1::CloneSpec::FULL_COPY;
  if (word == "linked") return v1::CloneSpec::LINKED;
  if (word == "lazy") return v1::CloneSpec::LAZY;
  return fail(ErrorCode::kInvalid, "{} is not full-copy, linked or lazy{}", quote(text),
              word == "shallow" ? "; `drover-engine reader` serves a snapshot as it is" : "");
}

void declare_clone(const Command& snapshot, const Remote& remote) {
  const auto clone = std::make_shared<CloneCommand>();
  const auto set_volume_name = [clone](const std::string& name) {
    if (is_utf8(name)) clone->request.set_from_volume_name(name);
    return check_name("volume", name);
  };
  const Command command =
      snapshot.subcommand("clone", "Fill this volume from another's snapshot, and wait for it");
  add_snapshot_name(command, "--snapshot-name", [clone](const std::string& name) {
    clone->request.mutable_spec()->set_snapshot_name(name);
  });
  const Argument controller =
      command.address("--from-controller-address", clone->from_controller, "The source's controller");
  const Argument volume =
      command.value("--from-volume-name", "NAME", set_volume_name, "Refuse a source of another name");
  command
      .address("--from-longhorn-replica", clone->from_longhorn, "A running Longhorn replica, as the source")
      .excludes(controller)
      .excludes(volume);
  command.flag("--export-backing-image-if-exist", clone->export_backing,
               "Copy the source's backing file in too");
  command.flag("--force", clone->force, "Replace the data that this volume holds; its snapshots stay");
  const auto set_mode = [clone](const std::string& text) -> Result<void> {
    clone->request.mutable_spec()->set_mode(TRY(parse_mode(text)));
    return {};
  };
  command.value("--mode", "full-copy|linked|lazy", set_mode,
                "Copy the data first; share it on one filesystem; or fetch it later");
  command.size("--slice", clone->slice, "What a lazy clone fetches for one missing block (default 1MiB)");
  command.flag("--manual-flatten", clone->manual_flatten,
               "A lazy clone fetches only what is read, until `flatten`");
  command.rate(clone->rate);
  command.examples(
      {"drover-engine --url 127.0.0.1:9601 snapshot clone --snapshot-name monday --from-controller-address "
       "127.0.0.1:9501"});
  command.runs(remote.action([clone](const ControllerClient& target) { return clone->run(target); }));
}

}  // namespace

void declare_clone_commands(const Command& snapshot, const Remote& remote) {
  declare_clone(snapshot, remote);
  snapshot.subcommand("clone-status", "Describe the latest clone into this volume, as JSON")
      .runs(remote.printing(&ControllerClient::clone_status, print_clone_status));
  snapshot.subcommand("clone-cancel", "Stop or give up a clone; the volume is then as it was before")
      .runs(remote.action(&ControllerClient::cancel_clone));
}

}  // namespace drover
