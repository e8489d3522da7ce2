#pragma once

#include <deque>

#include "engine/concurrency/change_signal.h"
#include "manager/store/store.h"
#include "tests/simulator/fabric.h"

namespace drover {

// What etcd is to several managers, with the faults that a manager can meet there.
class SimulatedStore {
 public:
  explicit SimulatedStore(SimulatedRuntime& runtime) : runtime_{runtime} {}

  // Every call fails once `process` is dead.
  std::unique_ptr<Store> connect(const ProcessIdentity& process);

  // Meanwhile commits fail, before or after they take effect, and watches are late or have to start again.
  void make_unreliable(Duration time) { unreliable_until_ = runtime_.now() + time; }
  void expire_lease();
  Revision revision() const { return revision_; }

  // As files are copied, and put back while no manager runs.
  std::map<std::string, Record> contents() const { return records_; }
  void replace_contents(std::map<std::string, Record> records);

 private:
  class Client;
  class Lease;

  bool strikes(std::uint64_t odds) {
    return runtime_.now() < unreliable_until_ && runtime_.rng().one_in(odds);
  }
  Result<Revision> apply(const Transaction& transaction);

  SimulatedRuntime& runtime_;
  std::map<std::string, Record> records_;
  std::deque<Record> history_;
  Revision revision_ = 1;
  Revision forgotten_until_ = 0;
  ChangeSignal changes_;
  std::stop_source lease_lost_;
  Clock::time_point unreliable_until_;
};

}  // namespace drover
