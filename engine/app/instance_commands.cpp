#include "engine/app/commands.h"
#include "engine/app/output.h"
#include "engine/data_plane/data_plane_daemon.h"
#include "engine/rpc/data_plane_client.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {

void declare_instance_commands(const Command& root) {
  const Command instance = root.subcommand("instance", "List and stop what a data plane hosts");
  const auto address = std::make_shared<ControlAddress>(DataPlaneOptions{}.listen);
  const std::string help = fmt::format("The data plane's --listen (default {})", text_of(*address));

  const Command list = instance.subcommand("ls", "Describe each instance, as JSON");
  add_control_address(list, "--data-plane", *address, help);
  list.runs([address](const std::stop_token& stop) -> Result<void> {
    print_instances(TRY(DataPlaneClient{*address, stop}.list()));
    return {};
  });

  const auto name = std::make_shared<v1::InstanceName>();
  const Command remove = instance.subcommand("stop", "Close one instance cleanly; the others go on");
  remove.text("NAME", "", *name->mutable_name(), "As `instance ls` shows it").required();
  add_control_address(remove, "--data-plane", *address, help);
  remove.runs([address, name](const std::stop_token& stop) -> Result<void> {
    const DataPlaneClient plane{*address, stop};
    const v1::InstanceStatuses hosted = TRY(plane.list());
    const auto has_the_name = [&name](const v1::InstanceStatus& each) {
      return each.spec().name() == name->name();
    };
    if (std::ranges::none_of(hosted.instances(), has_the_name))
      log_warning("there is no instance {}; `instance ls` shows their names", quote(name->name()));
    return plane.stop(*name);
  });
}

}  // namespace drover
