#include "manager/client/waits.h"

#include "sparse/base/backoff.h"

namespace drover {
namespace {

using std::chrono::seconds;

constexpr Duration kRestartTimeout = seconds{60};
// A fault that has lasted this long will not mend itself soon.
constexpr Duration kCreateTimeout = seconds{5};
constexpr Duration kPlacementTimeout = seconds{1};
constexpr Duration kFaultTimeout = seconds{15};
constexpr Duration kLongTimeout = seconds{120};
constexpr Duration kFirstPollPause = std::chrono::milliseconds{5};
constexpr Duration kLongestPollPause = std::chrono::milliseconds{200};

bool is_faulted(const v1::Volume& volume) { return volume.robustness() == word::kFaulted; }

bool is_made(const v1::Replica& replica) { return !replica.directory().empty(); }

bool awaits_image(const v1::Volume& volume) {
  return !volume.backing_image().empty() && !std::ranges::all_of(volume.replicas(), is_made);
}

}  // namespace

VolumeWaits::VolumeWaits(const ManagerClient& manager, v1::Volume volume, VolumeObserver observer)
    : manager_{manager.with_retry_timeout(kRestartTimeout)},
      volume_{std::move(volume)},
      observer_{std::move(observer)} {}

Result<v1::Volume> VolumeWaits::until(const std::function<Result<bool>(const v1::Volume&)>& is_done) {
  stuck_since_.reset();
  while (!TRY(is_done(volume_))) {
    if (observer_) observer_(volume_);
    Result<v1::Volume> next =
        manager_.get<v1::Volume>(volume_path(volume_.name()),
                                 {{"changedFrom", std::to_string(volume_.revision())}, {"id", volume_.id()}});
    if (next ? next->hidden() && !volume_.hidden() : next.error().code() == ErrorCode::kNotFound)
      return fail(ErrorCode::kNotFound, "the volume {} has been deleted", volume_.name());
    volume_ = TRY(std::move(next));
  }
  return volume_;
}

Result<void> VolumeWaits::check_not_stuck(bool is_stuck, Duration timeout, std::string_view what) {
  stuck_since_ = is_stuck ? std::optional{stuck_since_.value_or(Clock::now())} : std::nullopt;
  if (!stuck_since_ || Clock::now() - *stuck_since_ < timeout) return {};
  return fail(ErrorCode::kRefused, "the volume {} {}: {}. The manager keeps trying", volume_.name(), what,
              volume_.reason().empty() ? "it is " + volume_.state() : volume_.reason());
}

Result<v1::Volume> VolumeWaits::created() {
  return until([this](const v1::Volume& volume) -> Result<bool> {
    if (volume.deleting()) return fail(ErrorCode::kNotFound, "the volume {} has been deleted", volume.name());
    if (lacks_content(volume) && !is_cloning(volume)) TRY(check_cloned(volume));
    if (!volume.data_source().empty()) return !lacks_content(volume);
    if (awaits_image(volume)) TRY(await_image(manager_, volume.backing_image(), false, ignore_progress));
    const auto is_settled = [](const v1::Replica& each) { return is_made(each) || each.has_failed_at(); };
    TRY(check_not_stuck(is_faulted(volume), kCreateTimeout, "has no replica"));
    return std::ranges::any_of(volume.replicas(), is_made) &&
           std::ranges::all_of(volume.replicas(), is_settled);
  });
}

Result<v1::Volume> VolumeWaits::cut() {
  return until([this](const v1::Volume& volume) -> Result<bool> {
    TRY(check_not_stuck(true, kFaultTimeout, "has no snapshot of its source yet"));
    return !is_cloning(volume) || !volume.clone_status().state().empty();
  });
}

Result<v1::Volume> VolumeWaits::placed() {
  const Clock::time_point deadline = Clock::now() + kRestartTimeout;
  TRY(until([&](const v1::Volume& volume) -> Result<bool> {
    const auto is_coming = [](const v1::Replica& each) { return !each.has_failed_at(); };
    if (volume.bookkeeping().initialized() || std::ranges::any_of(volume.replicas(), is_made)) return true;
    const std::string& error = volume.clone_status().error();
    // A manager that has not yet looked for room has not found it lacking.
    const bool is_undecided = volume.replicas().empty() && volume.reason().empty() && error.empty();
    if (is_undecided && Clock::now() > deadline)
      return fail(ErrorCode::kUnavailable, "the manager has not yet placed the volume {}", volume.name());
    const bool is_stuck = !is_undecided && std::ranges::none_of(volume.replicas(), is_coming);
    if (check_not_stuck(is_stuck, kPlacementTimeout, "")) return false;
    return fail(ErrorCode::kNoSpace, "there is no room for the volume {}: {}", volume.name(),
                error.empty() ? volume.reason() : error);
  }));
  return cut();
}

Result<v1::Volume> VolumeWaits::unserved() {
  return until([](const v1::Volume& volume) {
    return std::ranges::all_of(
               volume.engine().clients(),
               [&volume](const std::string& each) { return find_ticket(volume, each) != nullptr; }) &&
           (volume.endpoint().empty() || std::ranges::any_of(volume.tickets(), needs_endpoint));
  });
}

Result<v1::Volume> VolumeWaits::attached(const std::string& ticket) {
  const Clock::time_point deadline = Clock::now() + kLongTimeout;
  return until([&](const v1::Volume& volume) -> Result<bool> {
    if (find_ticket(volume, ticket) == nullptr)
      return fail(ErrorCode::kRefused, "the volume {} was detached or deleted meanwhile", volume.name());
    const bool is_late = Clock::now() > deadline && !awaits_image(volume);
    TRY(check_not_stuck(is_faulted(volume) || is_late, kFaultTimeout, "cannot attach"));
    const std::string node = pinned_node(volume);
    const bool is_served = volume.has_engine() && !volume.engine().has_troubled_since() &&
                           (!needs_endpoint(*find_ticket(volume, ticket)) || !volume.endpoint().empty());
    const bool is_admitted =
        !wanted_clients(volume).contains(ticket) || std::ranges::count(volume.engine().clients(), ticket) > 0;
    return is_served && is_admitted && !is_faulted(volume) &&
           (node.empty() || node == volume.engine().node());
  });
}

Result<v1::Volume> VolumeWaits::detached() {
  return until([this](const v1::Volume& volume) -> Result<bool> {
    TRY(check_not_stuck(true, kLongTimeout, "does not detach"));
    if (std::ranges::any_of(volume.tickets(), needs_endpoint)) return true;
    return volume.endpoint().empty() &&
           (!volume.tickets().empty() || volume.state() == word::kDetached || volume.deleting());
  });
}

Result<v1::Volume> VolumeWaits::expanded(std::uint64_t size) {
  return until([size](const v1::Volume& volume) -> Result<bool> {
    if (volume.size() >= size) return volume.current_size() >= size;
    return fail(ErrorCode::kRefused, "the volume {} was not expanded: {}", volume.name(),
                volume.expansion_error());
  });
}

Result<v1::Volume> VolumeWaits::flattened() {
  return until([this](const v1::Volume& volume) -> Result<bool> {
    const v1::Flatten& flatten = volume.flatten();
    if (volume.deleting()) return fail(ErrorCode::kNotFound, "the volume {} has been deleted", volume.name());
    if (flatten.state() == word::kFailed && relies_on_source(volume))
      return fail(ErrorCode::kRefused, "flatten {}: {}", volume.name(), flatten.error());
    TRY(check_not_stuck(is_faulted(volume) || !flatten.error().empty(), kRestartTimeout,
                        "is not getting flattened"));
    return !is_flattening(volume);
  });
}

Result<v1::Volume> VolumeWaits::handed_over() {
  return until([](const v1::Volume& volume) -> Result<bool> {
    const v1::Handover& handover = volume.handover();
    if (volume.deleting()) return fail(ErrorCode::kNotFound, "the volume {} has been deleted", volume.name());
    if (handover.state() != word::kFailed) return handover.state() != word::kPending;
    return fail(ErrorCode::kRefused, "{} {}: {}", handover.restart() ? "restart" : "move", volume.name(),
                handover.error());
  });
}

Result<v1::Volume> VolumeWaits::scrubbed() {
  return until([this](const v1::Volume& volume) -> Result<bool> {
    if (volume.deleting()) return fail(ErrorCode::kNotFound, "the volume {} has been deleted", volume.name());
    TRY(check_not_stuck(!volume.has_engine() || volume.engine().has_troubled_since(), kLongTimeout,
                        "is not getting scrubbed"));
    return !is_scrubbing(volume);
  });
}

Result<v1::Volume> VolumeWaits::healthy() {
  return until([this](const v1::Volume& volume) -> Result<bool> {
    const bool is_moving =
        is_cloning(volume) || std::ranges::any_of(volume.replicas(), &v1::Replica::has_rebuild);
    TRY(check_not_stuck(!is_moving && !awaits_image(volume), kFaultTimeout, "is " + volume.robustness()));
    return std::cmp_equal(volume.replicas_size(), volume.number_of_replicas()) && !lacks_content(volume) &&
           std::ranges::all_of(volume.replicas(), is_usable);
  });
}

Result<v1::Volume> VolumeWaits::salvaged() {
  return until([](const v1::Volume& volume) -> Result<bool> {
    if (volume.bookkeeping().has_salvage_requested()) return false;
    if (!is_faulted(volume)) return true;
    return fail(ErrorCode::kRefused, "the volume {} cannot be salvaged: {}", volume.name(), volume.reason());
  });
}

Result<v1::Volume> VolumeWaits::reverted() {
  return until([](const v1::Volume& volume) -> Result<bool> {
    if (volume.revert().state() != word::kFailed) return !is_reverting(volume);
    return fail(ErrorCode::kRefused, "revert {}: {}", volume.name(), volume.revert().error());
  });
}

Result<v1::Volume> VolumeWaits::snapshot_taken(const std::string& name) {
  return until([&name](const v1::Volume& volume) -> Result<bool> {
    const v1::Snapshot* snapshot = find_snapshot(volume, name);
    if (snapshot == nullptr || snapshot->state() == word::kDeleting)
      return fail(ErrorCode::kNotFound, "the snapshot {} has been deleted", name);
    if (snapshot->state() != word::kFailed) return is_taken(*snapshot);
    return fail(ErrorCode::kRefused, "the snapshot {} has failed: {}", name, snapshot->error());
  });
}

Result<void> VolumeWaits::deleted() {
  const Result<v1::Volume> ended = until([](const v1::Volume& /*volume*/) { return false; });
  return ended || ended.error().code() == ErrorCode::kNotFound ? Result<void>{} : ended.error();
}

Result<void> poll_until(const ManagerClient& manager,
                        const std::function<Result<bool>(const ManagerClient&)>& is_done) {
  const ManagerClient retrying = manager.with_retry_timeout(kRestartTimeout);
  for (Backoff backoff{{kFirstPollPause, kLongestPollPause, 1.5}}; !TRY(is_done(retrying));)
    TRY(backoff.wait(manager.stop()));
  return {};
}

Result<v1::Image> await_image(const ManagerClient& manager, const std::string& name, bool or_awaits_upload,
                              const ProgressHandler& on_progress) {
  v1::Image image;
  TRY(poll_until(manager, [&](const ManagerClient& retrying) -> Result<bool> {
    image = TRY(retrying.get<v1::Image>("/v1/images/" + name));
    if (image.state() == word::kFailed)
      return fail(ErrorCode::kRefused, "the image {} has failed: {}", name, image.error());
    if (image.bytes_total() > 0) on_progress({image.bytes_done(), image.bytes_total()});
    return image.state() == word::kReady || (or_awaits_upload && !image.upload_address().empty());
  }));
  return image;
}

Result<void> await_snapshot_deleted(const ManagerClient& manager, const std::string& volume,
                                    const std::string& name) {
  return poll_until(manager, [&](const ManagerClient& retrying) -> Result<bool> {
    const Result<v1::Snapshot> snapshot = retrying.get<v1::Snapshot>(snapshot_path(volume, name));
    if (!snapshot)
      return snapshot.error().code() == ErrorCode::kNotFound ? Result<bool>{true} : snapshot.error();
    if (snapshot->hidden()) return true;
    const Result<v1::Volume> holder = retrying.get<v1::Volume>(volume_path(volume));
    if (holder && is_faulted(*holder))
      return fail(ErrorCode::kRefused, "the snapshot goes when the volume {} is no longer faulted: {}",
                  volume, holder->reason());
    return snapshot->state() != word::kDeleting && snapshot->owner().empty();
  });
}

}  // namespace drover
