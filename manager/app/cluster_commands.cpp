// Nodes and settings.

#include "manager/app/commands.h"
#include "manager/app/tables.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kDrainTimeout = std::chrono::seconds{15};
// For an agent that has just been started to register, and then to be heard.
constexpr Duration kRegistrationTimeout = std::chrono::seconds{10};

// Fails if a replica or a controller stays on the node while nothing is on its way to replace it.
Result<void> await_drained(const ManagerClient& manager, const std::string& node) {
  Clock::time_point moved_at = Clock::now();
  return poll_until(manager, [&](const ManagerClient& retrying) -> Result<bool> {
    const auto volumes = TRY(retrying.get<v1::VolumeList>("/v1/volumes", {{"hidden", "true"}}));
    const v1::Volume* remaining = nullptr;
    for (const v1::Volume& volume : volumes.items()) {
      const bool is_leaving = volume.handover().state() == word::kPending &&
                              volume.handover().node().empty() && !volume.handover().restart();
      if (find_by(volume.replicas(), node, &v1::Replica::node) == nullptr && volume.engine().node() != node &&
          !is_leaving)
        continue;
      remaining = &volume;
      if (is_cloning(volume) || std::ranges::any_of(volume.replicas(), &v1::Replica::has_rebuild))
        moved_at = Clock::now();
    }
    if (remaining == nullptr || Clock::now() - moved_at < kDrainTimeout) return remaining == nullptr;
    return fail(ErrorCode::kRefused, "{} still holds {} of {}: {}", node,
                remaining->engine().node() == node ? "the controller" : "a replica", remaining->name(),
                remaining->reason());
  });
}

Result<v1::Node> accept_disk(const ManagerClient& manager, const std::string& name) {
  const std::string path = "/v1/nodes/" + name;
  auto node = TRY(
      manager.with_retry_timeout(kRegistrationTimeout).post<v1::Node>(path + "/accept-disk", v1::Nothing{}));
  const Clock::time_point deadline = Clock::now() + kRegistrationTimeout;
  TRY(poll_until(manager, [&](const ManagerClient& retrying) -> Result<bool> {
    node = TRY(retrying.get<v1::Node>(path));
    if (node.ready() || Clock::now() < deadline) return node.ready();
    return fail(ErrorCode::kUnavailable, "the disk is accepted, but {} is not ready: {}", name,
                node.reason());
  }));
  return node;
}

void declare_nodes(const Command& root, const Session& session) {
  struct Flags {
    std::string name;
    bool cancel = false;
    bool wait = false;
  };
  const auto flags = std::make_shared<Flags>();
  const Command node = root.subcommand("node", "List, drain and forget nodes, and accept their new disks");

  Command command = node.subcommand("ls", "List the nodes");
  command.alias("list");
  command.runs(session.action([session](const ManagerClient& manager) -> Result<void> {
    const auto nodes = TRY(manager.get<v1::NodeList>("/v1/nodes"));
    session.print_list(nodes, as_text(nodes));
    return {};
  }));

  command = node.subcommand("drain",
                            "Move a node's replicas and controllers to other nodes, and give it no new ones");
  add_name(command, "NAME", flags->name, "The node").required();
  command.flag("--cancel", flags->cancel, "Use the node again");
  add_wait_flag(command, flags->wait);
  command.runs(session.action([session, flags](const ManagerClient& manager) -> Result<void> {
    v1::UpdateNodeRequest request;
    request.set_draining(!flags->cancel);
    const auto changed = TRY(manager.patch<v1::Node>("/v1/nodes/" + flags->name, request));
    if (flags->wait && !flags->cancel) TRY(await_drained(manager, flags->name));
    const char* outcome = flags->wait ? " is drained" : " is being drained";
    session.print(changed, flags->name + (flags->cancel ? " takes replicas again" : outcome));
    return {};
  }));

  command = node.subcommand("accept-disk",
                            "Take a node's empty data directory for a new disk, not a missing mount");
  add_name(command, "NAME", flags->name, "The node").required();
  command.flag("--wait", flags->wait, "It always waits");
  command.examples({"drover node accept-disk node-3"});
  command.runs(session.action([session, flags](const ManagerClient& manager) -> Result<void> {
    session.print(TRY(accept_disk(manager, flags->name)), flags->name + " is ready");
    return {};
  }));

  command = node.subcommand("delete", "Forget a node that is down for good");
  add_name(command, "NAME", flags->name, "The node").required();
  command.flag("--wait", flags->wait, "It always waits");
  command.runs(session.action([session, flags](const ManagerClient& manager) -> Result<void> {
    const auto nodes = TRY(manager.get<v1::NodeList>("/v1/nodes"));
    const bool is_known = std::ranges::count(nodes.items(), flags->name, &v1::Node::name) > 0;
    TRY(manager.remove("/v1/nodes/" + flags->name));
    session.print(v1::Nothing{}, (is_known ? "deleted " : "there is no node ") + flags->name);
    return {};
  }));
}

Result<v1::Settings> one_setting(const std::string& name, const std::string& value) {
  v1::Settings settings;
  std::string known;
  for (int index = 0; index < v1::Settings::descriptor()->field_count(); ++index) {
    const google::protobuf::FieldDescriptor& field = *v1::Settings::descriptor()->field(index);
    known += (known.empty() ? "" : ", ") + setting_name(field);
    if (name != setting_name(field) && name != field.json_name()) continue;
    if (field.type() == google::protobuf::FieldDescriptor::TYPE_STRING) {
      v1::Settings::GetReflection()->SetString(&settings, &field, printable(value));
      return settings;
    }
    if (field.type() == google::protobuf::FieldDescriptor::TYPE_BOOL) {
      v1::Settings::GetReflection()->SetBool(&settings, &field,
                                             TRY(parse_boolean(trim(value)).while_doing(name)));
      return settings;
    }
    const auto number = parse_unsigned(trim(value));
    if (!number || *number > UINT32_MAX)
      return fail(ErrorCode::kInvalid, "{}: {} is not a whole number", name, quote(value));
    v1::Settings::GetReflection()->SetUInt32(&settings, &field, static_cast<std::uint32_t>(*number));
    return settings;
  }
  return fail(ErrorCode::kInvalid, "there is no setting {}; there are: {}", quote(name), known);
}

void declare_settings(const Command& root, const Session& session) {
  const auto words = std::make_shared<std::pair<std::string, std::string>>();
  const Command setting = root.subcommand("setting", "Show and change the cluster's settings");

  Command command = setting.subcommand("ls", "List the settings");
  command.alias("list");
  command.runs(session.action([session](const ManagerClient& manager) -> Result<void> {
    const auto settings = TRY(manager.get<v1::Settings>("/v1/settings"));
    session.print(settings, as_text(settings));
    return {};
  }));

  command = setting.subcommand("set", "Change a setting");
  command.text("NAME", "", words->first, "As `setting ls` shows it").required();
  command.text("VALUE", "", words->second, "Its new value").required();
  command.examples({"drover setting set clones-per-node 2"});
  command.runs(session.action([session, words](const ManagerClient& manager) -> Result<void> {
    const auto settings =
        TRY(manager.patch<v1::Settings>("/v1/settings", TRY(one_setting(words->first, words->second))));
    session.print(settings, as_text(settings));
    return {};
  }));
}

}  // namespace

void declare_cluster_commands(const Command& root, const Session& session) {
  declare_nodes(root, session);
  declare_settings(root, session);
}

}  // namespace drover
