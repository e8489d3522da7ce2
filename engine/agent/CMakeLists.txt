drover_library(engine_agent
  SOURCES backups.cpp base_origin.cpp checksummer.cpp clone_source.cpp clone_target.cpp exports.cpp flattener.cpp hasher.cpp
          instant_clone.cpp messages.cpp pull.cpp purger.cpp rebuild_target.cpp reclaimer.cpp replica_counters.cpp
          replica_daemon.cpp replica_device.cpp replica_host.cpp replica_service.cpp restore.cpp scrub.cpp
          snapshot_service.cpp
  PUBLIC engine_backup engine_nbd engine_process engine_replica engine_rpc engine_runtime sparse_protocol)
