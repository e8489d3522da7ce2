#include <thread>

#include "engine/app/commands.h"
#include "engine/app/output.h"
#include "engine/replica/names.h"
#include "sparse/base/text.h"
#include "sparse/cli/progress_bar.h"

namespace drover {
namespace {

constexpr Duration kProgressInterval = std::chrono::milliseconds{250};

Command::Parser name_parser(std::function<void(const std::string&)> store) {
  return [store = std::move(store)](const std::string& text) -> Result<void> {
    TRY(check_snapshot_name(text));
    store(text);
    return {};
  };
}

Result<void> list(const ControllerClient& controller) {
  print_snapshot_chain(TRY(controller.list_snapshots()));
  return {};
}

void declare_create(const Command& snapshot, const Remote& remote) {
  const auto request = std::make_shared<v1::SnapshotCreateRequest>();
  const auto add_label = [request](const std::string& text) -> Result<void> {
    const std::size_t equals = text.find('=');
    if (equals == std::string::npos) return fail(ErrorCode::kInvalid, "{} is not KEY=VALUE", quote(text));
    const Labels label{{text.substr(0, equals), text.substr(equals + 1)}};
    TRY(check_labels(label));
    (*request->mutable_labels())[label.begin()->first] = label.begin()->second;
    return {};
  };
  const Command command = snapshot.subcommand("create", "Take a snapshot, and print its name");
  command.value("NAME", "", name_parser([request](const std::string& name) { request->set_name(name); }),
                "Without this, a random one");
  command.values("--label", "KEY=VALUE", add_label, "May be repeated");
  command.examples({"drover-engine --url 127.0.0.1:9501 snapshot create monday --label team=db"});
  command.runs(remote.action([request](const ControllerClient& controller) -> Result<void> {
    fmt::print("{}\n", TRY(controller.create_snapshot(*request)).name());
    return {};
  }));
}

void declare_revert(const Command& snapshot, const Remote& remote) {
  const auto request = std::make_shared<v1::SnapshotName>();
  const Command command =
      snapshot.subcommand("revert", "Go back to a snapshot, dropping all writes since the latest one");
  add_snapshot_name(command, "NAME", [request](const std::string& name) { request->set_name(name); });
  command.examples({"drover-engine --url 127.0.0.1:9501 snapshot revert monday"});
  command.runs(
      remote.action([request](const ControllerClient& controller) { return controller.revert(*request); }));
}

void show_clone_progress(const ControllerClient& controller, const std::stop_token& finished) {
  ProgressBar bar;
  while (bar.is_visible() && sleep_until(Clock::now() + kProgressInterval, finished)) {
    const auto statuses = controller.clone_status();
    if (!statuses) continue;
    for (const auto& [address, status] : statuses->replicas()) {
      if (status.state() == "in_progress") bar.update({status.bytes_done(), status.bytes_total()});
    }
  }
}

struct CloneCommand {
  v1::VolumeCloneRequest request;
  HostPort from_controller;
  HostPort from_longhorn;
  std::uint64_t rate = 0;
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
    const std::jthread progress{
        [&controller](const std::stop_token& finished) { show_clone_progress(controller, finished); }};
    auto cloned = controller.clone(request);
    if (cloned || !controller.is_stopped()) return cloned;
    return fail(ErrorCode::kCancelled,
                "stopped waiting; the clone goes on, unless you run `snapshot clone-cancel`");
  }
};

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
  command.rate(clone->rate);
  command.examples(
      {"drover-engine --url 127.0.0.1:9601 snapshot clone --snapshot-name monday --from-controller-address "
       "127.0.0.1:9501"});
  command.runs(remote.action([clone](const ControllerClient& target) { return clone->run(target); }));
}

}  // namespace

void add_snapshot_name(const Command& command, const std::string& name,
                       std::function<void(const std::string&)> store) {
  command.value(name, name == "NAME" ? "" : "NAME", name_parser(std::move(store)), "The snapshot").required();
}

void declare_snapshot_commands(const Command& root, const Remote& remote) {
  const Command snapshot = root.subcommand("snapshot", "Take, list, revert to and clone snapshots");
  snapshot.alias("snapshots");
  snapshot.examples({"drover-engine --url 127.0.0.1:9501 snapshot create monday",
                     "drover-engine --url 127.0.0.1:9501 snapshot ls"});
  snapshot.runs(remote.action(list));
  declare_create(snapshot, remote);
  snapshot.subcommand("ls", "List the live chain's snapshots, newest first").runs(remote.action(list));
  snapshot.subcommand("info", "Describe every snapshot, as JSON")
      .runs(remote.action([](const ControllerClient& controller) -> Result<void> {
        print_snapshot_info(TRY(controller.list_snapshots()));
        return {};
      }));
  declare_revert(snapshot, remote);
  declare_clone(snapshot, remote);
  snapshot.subcommand("clone-status", "Describe the latest clone into this volume, as JSON")
      .runs(remote.action([](const ControllerClient& controller) -> Result<void> {
        print_clone_status(TRY(controller.clone_status()));
        return {};
      }));
  snapshot.subcommand("clone-cancel", "Stop or give up a clone; the volume is then as it was before")
      .runs(remote.action(&ControllerClient::cancel_clone));
}

}  // namespace drover
