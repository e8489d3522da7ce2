#include "engine/app/commands.h"

#include <thread>

#include "engine/device/names.h"
#include "engine/rpc/job_status.h"
#include "sparse/cli/progress_bar.h"

namespace drover {
namespace {

constexpr Duration kProgressInterval = std::chrono::milliseconds{250};

}  // namespace

Command::Parser snapshot_name_parser(std::function<void(const std::string&)> store) {
  return [store = std::move(store)](const std::string& text) -> Result<void> {
    TRY(check_snapshot_name(text));
    store(text);
    return {};
  };
}

void add_snapshot_name(const Command& command, const std::string& name,
                       std::function<void(const std::string&)> store) {
  command.value(name, name == "NAME" ? "" : "NAME", snapshot_name_parser(std::move(store)), "The snapshot")
      .required();
}

Result<void> wait_with_progress(const ControllerClient& controller, const std::function<Result<void>()>& call,
                                StatusCall status, std::string_view cancel_command) {
  const std::jthread progress{[&](const std::stop_token& finished) {
    ProgressBar bar;
    while (bar.is_visible() && sleep_until(Clock::now() + kProgressInterval, finished)) {
      const auto statuses = (controller.*status)();
      if (!statuses) continue;
      Progress total;
      for (const auto& [address, each] : statuses->replicas()) {
        if (each.state() == kJobInProgress)
          total = {total.done + each.bytes_done(), total.total + each.bytes_total()};
      }
      bar.update(total);
    }
  }};
  Result<void> outcome = call();
  if (outcome || !controller.is_stopped()) return outcome;
  return fail(ErrorCode::kCancelled, "stopped waiting; the work goes on, unless you run `{}`",
              cancel_command);
}

}  // namespace drover
