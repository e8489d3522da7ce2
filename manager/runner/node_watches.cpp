#include "manager/runner/node_watches.h"

#include "manager/model/json.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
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

void NodeWatches::follow(const Table<v1::Node>& before, const Table<v1::Node>& after) {
  after.for_each_change_since(before, [&](const std::string& name, const auto*, const auto*) {
    const v1::Node* node = find_in(after, name);
    const std::string identity = node == nullptr ? "" : node->address() + " " + node->disk_id();
    if (watches_.contains(name)) {
      if (watches_.at(name).identity == identity) return;
      watches_.erase(name);
      amend(name, [](NodeView& view) { view = {}; });
    }
    const std::scoped_lock lock{mutex_};
    clients_.erase(name);
    const Result<HostPort> address = parse_host_port(node == nullptr ? "" : node->address());
    if (!address) return;
    const NodeClient& client = clients_.try_emplace(name, *address, node->disk_id()).first->second;
    watches_[name] = {identity, std::jthread{std::bind_front(&NodeWatches::watch, this, name, client)}};
  });
}

void NodeWatches::start_afresh() {
  const auto silent = std::make_shared<NodeViews>();
  const std::scoped_lock lock{mutex_};
  for (const auto& [name, view] : *views_) silent->set(name, {Liveness::kSilent, view.report});
  views_ = silent;
  std::exchange(round_, {}).request_stop();
}

std::shared_ptr<const NodeViews> NodeWatches::views() {
  const std::scoped_lock lock{mutex_};
  return views_;
}

std::set<Part> NodeWatches::parts_named(const std::string& volume) {
  const std::scoped_lock lock{mutex_};
  return parts_.parts_named(volume);
}

Result<NodeClient> NodeWatches::client_of(const std::string& node) {
  const std::scoped_lock lock{mutex_};
  if (const auto found = clients_.find(node); found != clients_.end()) return found->second;
  return fail(ErrorCode::kUnavailable, "the node {} is not known", node);
}

void NodeWatches::amend(const std::string& node, const std::function<void(NodeView&)>& change) {
  std::unique_lock lock{mutex_};
  const auto views = std::make_shared<NodeViews>(*views_);
  const NodeView before = views->contains(node) ? views->at(node) : NodeView{};
  NodeView after = before;
  change(after);
  views->set(node, after);
  if (!are_equal(before.last_report().version(), after.last_report().version()))
    parts_.replace(node, before.last_report(), after.last_report());
  views_ = views;
  lock.unlock();
  if (after.liveness != before.liveness && after.liveness != Liveness::kSilent)
    log_info("the node {} is {}", node,
             after.liveness == Liveness::kReady ? "ready" : "down: " + after.last_error);
  on_change_(node, before, after);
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
    std::unique_lock lock{mutex_};
    const std::stop_token round = round_.get_token();
    if (!views_->contains(node) || views_->at(node).liveness != Liveness::kReady) known.Clear();
    lock.unlock();
    const Clock::time_point asked = Clock::now();
    Result<v1::NodeReport> report = client.watch(known, NestedStop{stop, round}.token());
    if (stop.stop_requested()) return;
    silent_since = report ? std::nullopt : std::optional{silent_since.value_or(asked)};
    const bool is_gone = silent_since && Clock::now() - *silent_since >= kSilenceBeforeGone;
    amend(node, [&](NodeView& view) {
      if (round.stop_requested()) return;
      view.liveness = is_gone ? Liveness::kGone : Liveness::kSilent;
      view.last_error = report ? "" : printable(report.error().message());
      if (!report) return;
      keep_newer(view, std::move(*report));
      view.liveness = Liveness::kReady;
      known = view.report->version();
    });
    if (report || round.stop_requested()) continue;
    known.Clear();
    if (!sleep_until(Clock::now() + kRetryPause, stop)) return;
  }
}

}  // namespace drover
