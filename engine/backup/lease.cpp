#include "engine/backup/lease.h"

#include <algorithm>
#include <cctype>
#include <ctime>
#include <vector>

#include "engine/backup/repository.h"
#include "sparse/base/log.h"
#include "sparse/base/task.h"

namespace drover {
namespace {

constexpr Duration kLookInterval = std::chrono::milliseconds{500};
// A lease that stays behind only delays others.
constexpr Duration kFarewellTimeout = std::chrono::seconds{2};

// Unlike the steady clock, it counts the time for which the machine was suspended.
Duration since_boot() {
  timespec now{};
  ::clock_gettime(CLOCK_BOOTTIME, &now);
  return std::chrono::seconds{now.tv_sec} + std::chrono::nanoseconds{now.tv_nsec};
}

std::string prefix_of(const std::string& volume, LeaseKind kind) {
  return fmt::format("leases/{}/{}-", volume, kind == LeaseKind::kBackup ? "backup" : "sweep");
}

// With 0 for any digit.
constexpr std::string_view kTimestampPattern = "0000-00-00T00:00:00Z\n";
constexpr std::string_view kUuidPattern = "00000000-0000-0000-0000-000000000000";

bool matches(std::string_view text, std::string_view pattern) {
  return std::ranges::equal(text, pattern, [](char each, char wanted) {
    return wanted == '0' ? std::isxdigit(static_cast<unsigned char>(each)) != 0 : each == wanted;
  });
}

// Empty if the key is not that of a lease or of its draft.
std::string_view holder_in(std::string_view key, const std::string& volume) {
  for (const LeaseKind kind : {LeaseKind::kBackup, LeaseKind::kSweep}) {
    const std::string prefix = prefix_of(volume, kind);
    if (!key.starts_with(prefix)) continue;
    const std::string_view holder = without_draft_suffix(key).substr(prefix.size());
    if (check_key_part(holder) && holder.find('.') == std::string_view::npos) return holder;
  }
  return {};
}

// Anyone may call a file backup-notes, so a name that does not end in an id is not proof enough.
Result<bool> is_lease(ObjectStore& store, const std::string& volume, const ObjectInfo& object,
                      const std::stop_token& stop) {
  const std::string_view holder = holder_in(object.key, volume);
  if (matches(holder, kUuidPattern) || matches(holder, fmt::format("{}-00000000", kUuidPattern))) return true;
  if (object.size != kTimestampPattern.size()) return false;
  const Result<std::string> content = store.get(object.key, object.size, stop);
  if (content) return matches(*content, kTimestampPattern);
  const ErrorCode code = content.error().code();
  return code == ErrorCode::kUnavailable || code == ErrorCode::kCancelled ? content.error()
                                                                          : Result<bool>{false};
}

// The key of a live lease of the other kind, or nothing. It clears away those that have expired.
Result<std::string> find_rival(ObjectStore& store, const std::string& volume, LeaseKind kind,
                               const std::string& own, Duration expiry, const std::stop_token& stop) {
  std::vector<ObjectInfo> leases;
  TRY(store.list_matching(
      fmt::format("leases/{}/", volume),
      [&volume](std::string_view key) { return !holder_in(key, volume).empty(); },
      [&leases](const ObjectInfo& each) { leases.push_back(each); }, stop));
  const auto ours = std::ranges::find(leases, own, &ObjectInfo::key);
  if (ours == leases.end())
    return fail(ErrorCode::kUnavailable, "{} was written, and the store does not list it", store.url_of(own));
  for (const ObjectInfo& lease : leases) {
    const bool has_expired = ours->modified - lease.modified > expiry;
    const bool is_rival = !lease.key.starts_with(prefix_of(volume, kind));
    if (!(has_expired || is_rival) || !TRY(is_lease(store, volume, lease, stop))) continue;
    if (!has_expired) return lease.key;
    TRY(store.remove(lease.key, stop));
  }
  return "";
}

}  // namespace

StoreLease::StoreLease(ObjectStore& store, std::string key, const LeaseTerms& terms,
                       const std::stop_token& stop)
    : store_{store}, key_{std::move(key)}, terms_{terms}, until_{stop}, renewed_{since_boot()} {}

StoreLease::~StoreLease() {
  watchdog_ = {};
  keeper_ = {};
  if (!is_left_) give_up();
}

void StoreLease::give_up() {
  std::stop_source late;
  const Task timer{[&late](const std::stop_token& done) {
    if (sleep_until(monotonic_now() + kFarewellTimeout, done)) late.request_stop();
  }};
  log_if_failed(store_.remove(key_, late.get_token()));
}

Result<std::unique_ptr<StoreLease>> StoreLease::take(ObjectStore& store, const std::string& volume,
                                                     LeaseKind kind, const std::string& holder,
                                                     const LeaseTerms& terms, const std::stop_token& stop) {
  TRY(check_key_part(volume));
  TRY(check_key_part(holder));
  auto lease = std::make_unique<StoreLease>(store, prefix_of(volume, kind) + holder, terms, stop);
  for (const Clock::time_point deadline = monotonic_now() + terms.timeout;;) {
    TRY(lease->renew(stop));
    const std::string rival = TRY(find_rival(store, volume, kind, lease->key_, terms.expiry, stop));
    if (rival.empty()) break;
    if (monotonic_now() >= deadline)
      return fail(ErrorCode::kUnavailable, "{} says that other work on these chunks is under way",
                  store.url_of(rival));
    // If each sees the other, the backup goes first.
    if (kind == LeaseKind::kSweep) lease->give_up();
    TRY(sleep_until(monotonic_now() + kLookInterval, stop));
  }
  lease->is_held_ = true;
  lease->keeper_ = Task{std::bind_front(&StoreLease::keep, lease.get())};
  lease->watchdog_ = Task{[&held = *lease](const std::stop_token& done) {
    while (sleep_until(monotonic_now() + held.time_left(), done) && held.time_left() > Duration{}) {
    }
    held.until_.source().request_stop();
  }};
  return lease;
}

Result<void> StoreLease::renew(const std::stop_token& stop) {
  const Duration asked = since_boot();
  TRY(store_.put(key_, bytes_of(utc_timestamp() + "\n"), stop));
  // One that has lapsed stays so: another may have come and gone meanwhile.
  if (!is_held_ || time_left() > Duration{}) renewed_ = asked;
  return {};
}

void StoreLease::keep(const std::stop_token& stop) {
  while (sleep_until(monotonic_now() + terms_.renewal, stop)) std::ignore = renew(stop);
}

Duration StoreLease::time_left() const { return renewed_.load() + terms_.expiry / 2 - since_boot(); }

Result<void> StoreLease::check() const {
  if (time_left() > Duration{}) return {};
  return fail(ErrorCode::kUnavailable, "the lease {} could not be renewed in time", store_.url_of(key_));
}

Result<void> StoreLease::cover(Result<void> outcome) {
  is_left_ = !outcome;
  return explain(std::move(outcome));
}

Result<void> StoreLease::explain(Result<void> outcome) const {
  if (!outcome && outcome.error().code() == ErrorCode::kCancelled) TRY(check());
  return outcome;
}

}  // namespace drover
