#include "engine/app/commands.h"
#include "engine/app/output.h"
#include "engine/device/names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

void declare_create(const Command& snapshot, const Remote& remote) {
  struct Order {
    v1::SnapshotCreateRequest request;
    bool skip_unhealthy = false;
    bool as_json = false;
  };
  const auto order = std::make_shared<Order>();
  const auto add_label = [order](const std::string& text) -> Result<void> {
    const std::size_t equals = text.find('=');
    if (equals == std::string::npos) return fail(ErrorCode::kInvalid, "{} is not KEY=VALUE", quote(text));
    const Labels label{{text.substr(0, equals), text.substr(equals + 1)}};
    TRY(check_labels(label));
    (*order->request.mutable_labels())[label.begin()->first] = label.begin()->second;
    return {};
  };
  const Command command =
      snapshot.subcommand("create", "Take a snapshot on every replica, and print its name");
  command.value("NAME", "",
                snapshot_name_parser([order](const std::string& name) { order->request.set_name(name); }),
                "Without this, a random one");
  command.values("--label", "KEY=VALUE", add_label, "May be repeated");
  command.flag("--skip-unhealthy", order->skip_unhealthy, "Go ahead without replicas that have failed");
  command.flag("--json", order->as_json, "Print the result for each replica, and how long I/O was paused");
  command.examples({"drover-engine --url 127.0.0.1:9501 snapshot create monday --label team=db"});
  command.runs(remote.action([order](const ControllerClient& controller) -> Result<void> {
    order->request.set_skip_unhealthy(order->skip_unhealthy);
    print_new_snapshot(TRY(controller.create_snapshot(order->request)), order->as_json);
    return {};
  }));
}

// A command whose one argument is a snapshot.
Command declare_named(const Command& snapshot, const Remote& remote, const std::string& name,
                      const std::string& summary,
                      std::function<Result<void>(const ControllerClient&, const v1::SnapshotName&)> call) {
  const auto request = std::make_shared<v1::SnapshotName>();
  const Command command = snapshot.subcommand(name, summary);
  add_snapshot_name(command, "NAME", [request](const std::string& text) { request->set_name(text); });
  command.examples({fmt::format("drover-engine --url 127.0.0.1:9501 snapshot {} monday", name)});
  command.runs(remote.action([request, call = std::move(call)](const ControllerClient& controller) {
    return call(controller, *request);
  }));
  return command;
}

void declare_remove(const Command& snapshot, const Remote& remote) {
  const auto names = std::make_shared<std::vector<v1::SnapshotName>>();
  const Command command = snapshot.subcommand("rm", "Mark snapshots as removed; purge frees their space");
  command
      .values("NAME", "", snapshot_name_parser([names](const std::string& name) {
                names->emplace_back().set_name(name);
              }),
              "One or more")
      .required();
  command.examples({"drover-engine --url 127.0.0.1:9501 snapshot rm monday tuesday",
                    "drover-engine --url 127.0.0.1:9501 snapshot purge"});
  command.runs(remote.action([names](const ControllerClient& controller) -> Result<void> {
    // A misspelt name stops it before anything has gone.
    const v1::SnapshotListResponse listed = TRY(controller.list_snapshots());
    for (const v1::SnapshotName& each : *names) {
      if (std::ranges::count(listed.layers(), each.name(), &v1::LayerInfo::name) == 0)
        return fail(ErrorCode::kNotFound, "snapshot {} not found", quote(each.name()));
    }
    for (const v1::SnapshotName& each : *names) TRY(controller.remove_snapshot(each));
    return {};
  }));
}

// For Longhorn's scripts, where Drover does the same with or without it.
void accept_flag(const Command& command, const std::string& name) {
  static bool ignored = false;
  command.flag(name, ignored, "Has no effect");
}

}  // namespace

void declare_snapshot_commands(const Command& root, const Remote& remote) {
  const Command snapshot =
      root.subcommand("snapshot", "Take, list, remove, revert to, hash and clone snapshots");
  const Action list = remote.printing(&ControllerClient::list_snapshots, print_snapshot_chain);
  snapshot.alias("snapshots");
  snapshot.examples({"drover-engine --url 127.0.0.1:9501 snapshot create monday",
                     "drover-engine --url 127.0.0.1:9501 snapshot ls"});
  snapshot.runs(list);
  declare_create(snapshot, remote);
  snapshot.subcommand("ls", "List the live chain's snapshots, newest first").runs(list);
  snapshot.subcommand("info", "Describe every snapshot, as JSON")
      .runs(remote.printing(&ControllerClient::list_snapshots, print_snapshot_info));
  declare_named(snapshot, remote, "revert", "Go back to a snapshot, dropping all writes since the latest one",
                &ControllerClient::revert);
  declare_remove(snapshot, remote);

  const Command purge = snapshot.subcommand("purge", "Start freeing the space of removed snapshots");
  accept_flag(purge, "--skip-if-in-progress");
  purge.runs(remote.action(&ControllerClient::purge));
  snapshot.subcommand("purge-status", "Describe each replica's latest purge, as JSON")
      .runs(remote.printing(&ControllerClient::purge_status, print_purge_status));

  accept_flag(declare_named(snapshot, remote, "hash", "Start taking the digest of a snapshot's content",
                            &ControllerClient::hash),
              "--rehash");
  declare_named(snapshot, remote, "hash-cancel", "Stop taking it", &ControllerClient::cancel_hash);
  declare_named(snapshot, remote, "hash-status", "Describe each replica's digest, as JSON",
                [](const ControllerClient& controller, const v1::SnapshotName& name) -> Result<void> {
                  print_hash_status(TRY(controller.hash_status(name)));
                  return {};
                });
  declare_clone_commands(snapshot, remote);
}

}  // namespace drover
