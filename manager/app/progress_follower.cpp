#include "manager/app/progress_follower.h"

#include "manager/client/manager_client.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

constexpr Duration kFetchRetryPause = std::chrono::seconds{1};

Result<void> fetch_progress(ClusterState& state, const std::string& leader, const std::stop_token& stop) {
  const ManagerClient client = ManagerClient{{TRY(parse_host_port(leader))}, stop}.with_retry_timeout({});
  for (std::uint64_t revision = 0;;) {
    const auto progress =
        TRY(client.get<v1::UnsavedProgress>("/v1/progress", {{"after", std::to_string(revision)}}));
    if (!progress.entries().empty()) TRY(state.catch_up());
    state.take_progress(progress);
    revision = progress.revision();
  }
}

}  // namespace

void follow_leaders_progress(ClusterState& state, const std::string& own_name, const std::stop_token& stop) {
  for (ClusterState::View records = state.view(); !stop.stop_requested();) {
    const std::string leader = records->leader;
    const Task fetcher{[&](const std::stop_token& deposed) {
      for (bool has_complained = false; !leader.empty() && leader != own_name && !deposed.stop_requested();) {
        const Result<void> ended = fetch_progress(state, leader, deposed);
        if (sleep_until(monotonic_now() + kFetchRetryPause, deposed) && !ended &&
            !std::exchange(has_complained, true))
          log_warning("progress is shown late, since the leader's cannot be fetched: {}",
                      ended.error().message());
      }
    }};
    while (records->leader == leader && !stop.stop_requested())
      records = state.await_change(*records, kNever, stop);
  }
}

}  // namespace drover
