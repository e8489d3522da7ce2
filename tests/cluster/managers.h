#pragma once

#include <array>

#include "manager/api/api.h"
#include "manager/runner/reconciler.h"
#include "tests/cluster/model_world.h"
#include "tests/cluster/simulated_store.h"

namespace drover {

// Two real managers on one store. A request goes to either, as through a load balancer.
class Managers {
 public:
  static constexpr std::size_t kCount = 2;

  Managers(ModelWorld& world, SimulatedStore& store) : world_{world}, store_{store} {}

  void start(std::size_t index);
  void kill(std::size_t index);
  // Restarts it as a program that knows the next cluster version.
  void upgrade(std::size_t index);
  bool is_upgraded(std::size_t index) const { return supported_.at(index) > kClusterVersion; }
  static std::string host_of(std::size_t index) { return fmt::format("127.0.1.{}", index + 1); }

  // One attempt. After kUnavailable it may or may not have happened.
  Result<void> apply(const std::function<Result<void>(const Edit&)>& request);
  // Each waits for a manager to answer, and has all that was stored before.
  ClusterState::View records();
  // Waits for a change to the records.
  void await_change(Duration longest);

 private:
  struct Manager {
    ProcessIdentity process;
    std::unique_ptr<RpcTransport> transport;
    std::unique_ptr<Store> store;
    std::unique_ptr<ClusterState> state;
    std::unique_ptr<Reconciler> reconciler;
  };

  std::shared_ptr<Manager> any();
  Result<void> call_for_backup(const BackupCall& call,
                               const std::function<void(const v1::BackupReport&)>& report,
                               const std::stop_token& stop);

  ModelWorld& world_;
  SimulatedStore& store_;
  std::array<std::shared_ptr<Manager>, kCount> running_;
  std::array<ClusterVersion, kCount> supported_{kClusterVersion, kClusterVersion};
};

}  // namespace drover
