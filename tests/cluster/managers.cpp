#include "tests/cluster/managers.h"

#include "manager/messages/names.h"

namespace drover {

using namespace std::chrono_literals;

void Managers::start(std::size_t index) {
  if (running_.at(index)) return;
  const auto manager = std::make_shared<Manager>(ProcessIdentity{host_of(index)});
  manager->transport = world_.rpc.transport_of(manager->process);
  const decltype(kRpcTransportOfTask)::Scope own_transport{kRpcTransportOfTask, *manager->transport};
  const LogScope subject{{.job = host_of(index)}};
  manager->store = store_.connect(manager->process);
  Result<std::unique_ptr<ClusterState>> state = ClusterState::open(*manager->store, supported_.at(index));
  // The cluster has moved on while it was down, and its operator upgrades it.
  if (!state && !is_upgraded(index)) return upgrade(index);
  manager->state = std::move(state).take();
  manager->reconciler = std::make_unique<Reconciler>(*manager->state, host_of(index), world_.runtime,
                                                     std::bind_front(&Managers::call_for_backup, this));
  running_.at(index) = manager;
}

void Managers::upgrade(std::size_t index) {
  kill(index);
  supported_.at(index) = kClusterVersion + 1;
  start(index);
}

void Managers::kill(std::size_t index) {
  if (const std::shared_ptr<Manager> victim = std::exchange(running_.at(index), nullptr))
    victim->process.death.request_stop();
}

// The target is a map in memory.
Result<void> Managers::call_for_backup(const BackupCall& call,
                                       const std::function<void(const v1::BackupReport&)>& report,
                                       const std::stop_token& stop) {
  if (std::holds_alternative<StoreBackup>(call)) return drover::call_for_backup(call, report, stop);
  TRY(sleep_until(monotonic_now() + world_.runtime.random_time(200ms), stop));
  if (const auto* removal = std::get_if<RemoveBackup>(&call))
    world_.backups.erase(DataSource{removal->backup.volume(), "", removal->backup.name()}.text());
  const auto* check = std::get_if<VerifyBackup>(&call);
  if (check == nullptr) return {};
  const std::string backup = DataSource{check->backup.volume(), "", check->backup.name()}.text();
  if (!world_.backups.contains(backup)) return fail(ErrorCode::kNotFound, "the backup is gone");
  if (world_.fabric.strikes(3)) return fail(ErrorCode::kUnavailable, "the target does not answer");
  v1::BackupReport tally;
  tally.set_checked_chunks(1);
  tally.set_damaged_chunks(world_.damaged_backups.count(backup));
  tally.set_checksum(check->backup.checksum());
  report(tally);
  return tally.damaged_chunks() == 0 ? Result<void>{} : fail(ErrorCode::kCorrupt, "a chunk is damaged");
}

std::shared_ptr<Managers::Manager> Managers::any() {
  for (;; sleep_for(100ms)) {
    std::shared_ptr<Manager> manager = world_.runtime.rng().pick(running_);
    if (manager && manager->state->catch_up()) return manager;
  }
}

Result<void> Managers::apply(const std::function<Result<void>(const Edit&)>& request) {
  const std::shared_ptr<Manager> manager = any();
  const Api api{*manager->state, [&manager] { return manager->reconciler->node_views(); }};
  TRY(api.apply(request));
  return {};
}

ClusterState::View Managers::records() { return any()->state->view(); }

void Managers::await_change(Duration longest) {
  const std::shared_ptr<Manager> manager = any();
  manager->state->await_change(*manager->state->view(), monotonic_now() + longest,
                               manager->process.death.get_token());
  sleep_for(world_.runtime.random_time(50ms));
}

}  // namespace drover
