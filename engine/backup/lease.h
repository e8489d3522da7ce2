#pragma once

#include <atomic>
#include <memory>

#include "engine/backup/object_store.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/task.h"

namespace drover {

// A backup relies on chunks that no manifest names yet, which a sweep would delete. So each says in the store
// that it is at work, and then looks for the other kind. It holds between clusters, and against a process
// that its manager has given up.
enum class LeaseKind : std::uint8_t { kBackup, kSweep };

struct LeaseTerms {
  Duration renewal = std::chrono::seconds{5};
  // Others ignore one that is older, by the store's clock. Its holder stops after half of it.
  Duration expiry = std::chrono::seconds{60};
  // How long to wait for the other kind.
  Duration timeout = std::chrono::seconds{90};
};

class StoreLease {
 public:
  // One with the same `holder` is taken over, so two that may run at once must differ in that. It has no dot.
  static Result<std::unique_ptr<StoreLease>> take(ObjectStore& store, const std::string& volume,
                                                  LeaseKind kind, const std::string& holder,
                                                  const LeaseTerms& terms, const std::stop_token& stop);
  StoreLease(ObjectStore& store, std::string key, const LeaseTerms& terms, const std::stop_token& stop);
  ~StoreLease();

  // Stops with the caller's, and when the lease has lapsed.
  std::stop_token token() const { return until_.token(); }
  // To be asked before each step that is safe only under the lease.
  Result<void> check() const;
  // Gives the lapse in place of the cancellation that it has caused.
  Result<void> explain(Result<void> outcome) const;
  // The same, for requests that must not take effect without the lease. One that was given up still may, so
  // after a failure the lease is left to expire.
  Result<void> cover(Result<void> outcome);

 private:
  Result<void> renew(const std::stop_token& stop);
  void keep(const std::stop_token& stop);
  Duration time_left() const;
  void give_up();

  ObjectStore& store_;
  const std::string key_;
  const LeaseTerms terms_;
  const NestedStop until_;
  std::atomic<Duration> renewed_;
  bool is_held_ = false;
  bool is_left_ = false;
  Task keeper_;
  Task watchdog_;
};

}  // namespace drover
