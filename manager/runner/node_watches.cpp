#include "manager/runner/node_watches.h"

#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// An agent restarts in less.
constexpr Duration kSilenceBeforeGone = std::chrono::seconds{5};
constexpr Duration kShortestWatchTimeout = std::chrono::seconds{1};
constexpr Duration kRetryPause = std::chrono::milliseconds{100};

}  // namespace

void NodeWatches::follow(const Table<record::Node>& before, const Table<record::Node>& after) {
  after.for_each_change_since(before, [&](const std::string& name, const auto*, const auto*) {
    const record::Node* node = find_in(after, name);
    const std::string identity = node == nullptr ? "" : node->address() + " " + node->disk_id();
    MutexLock lock{mutex_};
    if (const auto known = watches_.find(name); known != watches_.end()) {
      if (known->second.identity == identity) return;
      known->second.ended.request_stop();
      known->second.lost.request_stop();
      watches_.erase(known);
      lock.unlock();
      amend(name, {}, [](NodeView& view) { view = {}; });
      lock.lock();
    }
    const Result<HostPort> address = parse_host_port(node == nullptr ? "" : node->address());
    if (!address) return;
    const Watch& added = watches_.emplace(name, Watch{identity, {*address, node->disk_id()}}).first->second;
    tasks_.spawn([this, name, client = added.client, ended = added.ended.get_token()](
                     const std::stop_token& stop) { watch(name, client, NestedStop{stop, ended}.token()); },
                 TaskKind::kShort);
  });
}

void NodeWatches::start_afresh() {
  const auto silent = std::make_shared<NodeViews>();
  const MutexLock lock{mutex_};
  for (const auto& [name, view] : *views_)
    silent->set(name, {view.liveness == Liveness::kGone ? view.liveness : Liveness::kSilent, view.state,
                       view.last_error});
  views_ = silent;
  std::exchange(round_, {}).request_stop();
}

std::shared_ptr<const NodeViews> NodeWatches::views() {
  const MutexLock lock{mutex_};
  return views_;
}

std::set<Part> NodeWatches::parts_named(const std::string& volume) {
  const MutexLock lock{mutex_};
  return parts_.parts_named(volume);
}

v1::NodeVersion NodeWatches::known_version(const std::string& node) const {
  const NodeView* view = views_->find(node);
  if (view == nullptr || view->liveness != Liveness::kReady) return {};
  v1::NodeVersion known = view->state.version();
  known.set_accepts_changes(true);
  return known;
}

Result<NodeWatches::Contact> NodeWatches::contact(const std::string& node) {
  const MutexLock lock{mutex_};
  const auto found = watches_.find(node);
  if (found == watches_.end()) return fail(ErrorCode::kUnavailable, "the node {} is not known", node);
  return Contact{found->second.client, known_version(node), found->second.lost.get_token()};
}

void NodeWatches::amend(const std::string& node, const std::stop_token& ended,
                        const std::function<void(NodeView&)>& change) {
  MutexLock lock{mutex_};
  if (ended.stop_requested()) return;
  const auto views = std::make_shared<NodeViews>(*views_);
  const NodeView before = views->contains(node) ? views->at(node) : NodeView{};
  NodeView after = before;
  change(after);
  views->set(node, after);
  parts_.replace(node, before.state, after.state);
  views_ = views;
  if (after.liveness == Liveness::kGone && watches_.contains(node))
    std::exchange(watches_.at(node).lost, {}).request_stop();
  lock.unlock();

  if (after.liveness != before.liveness && after.liveness != Liveness::kSilent)
    log_info("the node {} is {}", node,
             after.liveness == Liveness::kReady ? "ready" : "down: " + after.last_error);
  on_change_(node, before, after);
}

void NodeWatches::take(const std::string& node, const v1::NodeReport& report) {
  amend(node, {}, [&report](NodeView& view) {
    // Only the watch can tell which of two runs is the later. Until it has, nothing is known of the node.
    const bool is_taken = view.state.is_of_same_run(report) && view.state.take(report);
    if (!is_taken && view.liveness == Liveness::kReady) view.liveness = Liveness::kSilent;
  });
}

void NodeWatches::watch(const std::string& node, const NodeClient& client, const std::stop_token& ended) {
  std::optional<Clock::time_point> silent_since;
  std::optional<Clock::time_point> unanswered_since;  // Of a call that a fresh start has cancelled.
  while (!ended.stop_requested()) {
    MutexLock lock{mutex_};
    const NestedStop round{ended, round_.get_token()};
    const v1::NodeVersion known = known_version(node);
    lock.unlock();

    const Clock::time_point asked = unanswered_since.value_or(monotonic_now());
    const Duration timeout = std::max(asked + kNodeWatchTimeout - monotonic_now(), kShortestWatchTimeout);
    const Result<v1::NodeReport> report = client.watch(known, round.token(), timeout);
    unanswered_since = round.token().stop_requested() ? std::optional{asked} : std::nullopt;
    if (unanswered_since) continue;
    silent_since = report ? std::nullopt : std::optional{silent_since.value_or(asked)};
    const bool is_gone = silent_since && monotonic_now() - *silent_since >= kSilenceBeforeGone;
    amend(node, round.token(), [&](NodeView& view) {
      view.liveness = is_gone ? Liveness::kGone : Liveness::kSilent;
      view.last_error = report ? "" : printable(report.error().message());
      if (report && view.state.take(*report)) view.liveness = Liveness::kReady;
    });
    if (!report) std::ignore = sleep_until(monotonic_now() + kRetryPause, ended);
  }
}

}  // namespace drover
