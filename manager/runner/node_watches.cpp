#include "manager/runner/node_watches.h"

#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/base/time.h"

namespace drover {
namespace {

// An agent restarts in less.
constexpr Duration kSilenceBeforeGone = std::chrono::seconds{5};
constexpr Duration kRetryPause = std::chrono::milliseconds{100};

bool is_same_run(const NodeView& view, const v1::NodeReport& report) {
  return view.report && view.report->version().run_id() == report.version().run_id();
}

// Answers to different calls may overtake each other.
void keep_newer(NodeView& view, v1::NodeReport report) {
  if (!is_same_run(view, report) || report.version().number() >= view.report->version().number())
    view.report = std::make_shared<const v1::NodeReport>(std::move(report));
}

}  // namespace

void NodeWatches::follow(const Table<v1::Node>& nodes) {
  const auto identity_of = [](const v1::Node& node) { return node.address() + " " + node.disk_id(); };
  for (auto each = watches_.begin(); each != watches_.end();) {
    const std::string name = each->first;
    const v1::Node* node = find_in(nodes, name);
    if (node != nullptr && identity_of(*node) == each->second.identity) {
      ++each;
      continue;
    }
    each = watches_.erase(each);
    amend(name, [](NodeView& view) { view = {}; });
    const std::scoped_lock lock{mutex_};
    clients_.erase(name);
  }
  for (const auto& [name, node] : nodes) {
    const Result<HostPort> address = parse_host_port(node->address());
    if (watches_.contains(name) || !address) continue;
    const std::scoped_lock lock{mutex_};
    const NodeClient& client = clients_.try_emplace(name, *address, node->disk_id()).first->second;
    watches_[name] = {identity_of(*node),
                      std::jthread{std::bind_front(&NodeWatches::watch, this, name, client)}};
  }
}

std::shared_ptr<const NodeViews> NodeWatches::views() {
  const std::scoped_lock lock{mutex_};
  return views_;
}

Result<NodeClient> NodeWatches::client_of(const std::string& node) {
  const std::scoped_lock lock{mutex_};
  if (const auto found = clients_.find(node); found != clients_.end()) return found->second;
  return fail(ErrorCode::kUnavailable, "the node {} is not known", node);
}

NodeView NodeWatches::amend(const std::string& node, const std::function<void(NodeView&)>& change) {
  std::unique_lock lock{mutex_};
  const auto views = std::make_shared<NodeViews>(*views_);
  const NodeView before = (*views)[node];
  change((*views)[node]);
  views_ = views;
  lock.unlock();
  const NodeView& after = views->at(node);
  if (after.liveness != before.liveness && after.liveness != Liveness::kSilent)
    log_info("the node {} is {}", node,
             after.liveness == Liveness::kReady ? "ready" : "down: " + after.trouble);
  on_change_(before, after);
  return after;
}

void NodeWatches::take(const std::string& node, v1::NodeReport report) {
  amend(node, [&report](NodeView& view) {
    // Only the watch can tell which of two runs is the later. Until it has, nothing is known of the node.
    if (is_same_run(view, report)) {
      keep_newer(view, std::move(report));
    } else if (view.liveness == Liveness::kReady) {
      view.liveness = Liveness::kSilent;
    }
  });
}

void NodeWatches::watch(const std::string& node, const NodeClient& client, const std::stop_token& stop) {
  std::optional<Clock::time_point> silent_since;
  for (v1::NodeVersion known;;) {
    const Clock::time_point asked = Clock::now();
    Result<v1::NodeReport> report = client.watch(known, stop);
    if (stop.stop_requested()) return;
    if (report) {
      silent_since.reset();
      known = amend(node, [&report](NodeView& view) {
                keep_newer(view, std::move(*report));
                view.liveness = Liveness::kReady;
                view.trouble.clear();
              }).report->version();
      continue;
    }
    known.Clear();
    silent_since = silent_since.value_or(asked);
    const bool is_gone = Clock::now() - *silent_since >= kSilenceBeforeGone;
    amend(node, [&](NodeView& view) {
      view.liveness = is_gone ? Liveness::kGone : Liveness::kSilent;
      view.trouble = printable(report.error().message());
    });
    if (!sleep_until(Clock::now() + kRetryPause, stop)) return;
  }
}

}  // namespace drover
