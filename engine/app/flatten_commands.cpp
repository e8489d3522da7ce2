#include "engine/app/commands.h"
#include "engine/app/output.h"
#include "engine/device/names.h"
#include "engine/rpc/replica_client.h"
#include "proto/flatten_rules.h"
#include "sparse/cli/progress_bar.h"

namespace drover {
namespace {

constexpr Duration kCheckInterval = std::chrono::milliseconds{20};
constexpr Duration kSourceErrorTimeout = std::chrono::seconds{60};

struct FlattenCommand {
  v1::FlattenOrder order;
  std::uint64_t rate = 0;
  bool one_level = false;

  Result<void> run(const ControllerClient& controller, const std::stop_token& stop) {
    order.set_fill(true);
    order.set_rate(rate);
    order.set_level(one_level ? TRY(controller.dependencies()).nearest_level() : kEveryLevel);
    TRY(controller.flatten(order));
    ProgressBar bar;
    for (Clock::time_point untroubled = monotonic_now();;) {
      const v1::Dependencies dependencies = TRY(controller.dependencies());
      if (is_flattened(dependencies, order.level())) return controller.purge();
      if (!dependencies.error().empty()) return Error{ErrorCode::kIo, dependencies.error()};
      if (dependencies.trouble().empty()) untroubled = monotonic_now();
      if (monotonic_now() - untroubled > kSourceErrorTimeout)
        return fail(ErrorCode::kUnavailable, "the flatten keeps trying, but gets no further: {}",
                    dependencies.trouble());
      // The base may just have arrived, or a replica have joined.
      if (!dependencies.working()) TRY(controller.flatten(order));
      bar.update({dependencies.bytes_done(), dependencies.bytes_total()});
      if (!sleep_until(monotonic_now() + kCheckInterval, stop))
        return fail(ErrorCode::kCancelled, "stopped waiting; the flatten goes on");
    }
  }
};

}  // namespace

void declare_flatten_commands(const Command& root, const Remote& remote) {
  const auto flatten = std::make_shared<FlattenCommand>();
  const auto add_source = [flatten](const std::string& text) -> Result<void> {
    flatten->order.add_sources(replica_url(TRY(parse_host_port(text))));
    return {};
  };
  const Command command =
      root.subcommand("flatten", "Make a linked or lazy clone independent of its source, and wait for it");
  command.flag("--one-level", flatten->one_level,
               "Keep the layers that the source itself has from others shared");
  command.values("--source", "tcp://HOST:PORT", add_source,
                 "Where a lazy clone's source replicas are now; may be repeated");
  command.rate(flatten->rate);
  command.examples({"drover-engine --url 127.0.0.1:9601 flatten --rate 100MiB"});
  command.runs([flatten, remote](const std::stop_token& stop) {
    return remote.action([&](const ControllerClient& controller) { return flatten->run(controller, stop); })(
        stop);
  });
  root.subcommand("flatten-status", "Describe how the volume depends on its source, as JSON")
      .runs(remote.printing(&ControllerClient::dependencies, print_dependencies));
}

}  // namespace drover
