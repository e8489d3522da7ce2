#pragma once

#include <map>

#include "engine/data_plane/hosted_instance.h"

namespace drover {

// Hosts many replicas, controllers and readers in one process, where they share threads, the memory budget
// and each disk's I/O scheduler. proto/data_plane.proto describes the calls. Safe from any task.
class DataPlane {
 public:
  DataPlane(FileSystem& fs, bool insecure) : fs_{fs}, insecure_{insecure} {}
  ~DataPlane() { std::ignore = stop_all(); }

  Result<void> start(const v1::InstanceSpec& spec, const std::stop_token& stop);
  Result<void> stop(const std::string& name);
  // Controllers go first, so that they can record a clean stop on the replicas. Gives the first failure.
  Result<void> stop_all();
  v1::InstanceStatuses list(const v1::InstanceFilter& filter = {});

  // Signalled when the list changes.
  ChangeSignal changes;

 private:
  using Instance = std::shared_ptr<HostedInstance>;

  std::map<std::string, Instance> instances();
  void forget(const std::string& name, const Instance& instance);

  FileSystem& fs_;
  const bool insecure_;
  Mutex mutex_;
  std::map<std::string, Instance> instances_ GUARDED_BY(mutex_);
};

}  // namespace drover
