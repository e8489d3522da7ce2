#include "engine/data_plane/data_plane.h"

#include "sparse/base/text.h"

namespace drover {

Result<void> DataPlane::start(const v1::InstanceSpec& spec, const std::stop_token& stop) {
  InstanceOptions options = TRY(options_in(spec, insecure_));
  MutexLock lock{mutex_};
  Instance& named = instances_[spec.name()];
  if (!named || named->has_failed_to_start())
    named = std::make_shared<HostedInstance>(fs_, spec, std::move(options), changes);
  const Instance instance = named;
  lock.unlock();
  changes.notify();

  const v1::InstanceStatus status = instance->status();
  if (status.state() == v1::InstanceStatus::STOPPING)
    return fail(ErrorCode::kUnavailable, "the instance {} is still stopping", quote(spec.name()));
  if (status.spec().SerializeAsString() != spec.SerializeAsString())
    return fail(ErrorCode::kExists, "the instance {} already runs with other settings; stop it first",
                quote(spec.name()));
  Result<void> started = instance->await_start(stop);
  if (instance->has_failed_to_start()) forget(spec.name(), instance);
  return started;
}

Result<void> DataPlane::stop(const std::string& name) {
  MutexLock lock{mutex_};
  if (!instances_.contains(name)) return {};
  const Instance instance = instances_.at(name);
  lock.unlock();
  instance->request_stop();
  Result<void> closed = instance->await_close();
  forget(name, instance);
  return closed;
}

Result<void> DataPlane::stop_all() {
  Result<void> outcome;
  for (const bool are_replicas : {false, true}) {
    std::map<std::string, Instance> stopping = instances();
    std::erase_if(stopping, [&](const auto& each) {
      return each.second->status().spec().has_replica() != are_replicas;
    });
    for (const auto& [name, instance] : stopping) instance->request_stop();
    for (const auto& [name, instance] : stopping) {
      if (Result<void> closed = stop(name); outcome) outcome = std::move(closed);
    }
  }
  return outcome;
}

v1::InstanceStatuses DataPlane::list(const v1::InstanceFilter& filter) {
  v1::InstanceStatuses statuses;
  const MutexLock lock{mutex_};
  for (const auto& [name, instance] : instances_) {
    if (filter.only_files_lost() && !instance->has_lost_files()) continue;
    if (!instance->has_failed_to_start()) *statuses.add_instances() = instance->status();
  }
  return statuses;
}

std::map<std::string, DataPlane::Instance> DataPlane::instances() {
  const MutexLock lock{mutex_};
  return instances_;
}

void DataPlane::forget(const std::string& name, const Instance& instance) {
  const MutexLock lock{mutex_};
  if (const auto named = instances_.find(name); named != instances_.end() && named->second == instance)
    instances_.erase(named);
  changes.notify();
}

}  // namespace drover
