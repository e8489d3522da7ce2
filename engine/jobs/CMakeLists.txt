drover_library(engine_jobs
  SOURCES backups.cpp base_origin.cpp checksummer.cpp clone_source.cpp clone_target.cpp exports.cpp flattener.cpp
          hasher.cpp instant_clone.cpp layer_repair.cpp layer_sync.cpp messages.cpp pull.cpp purger.cpp
          rebuild_target.cpp reclaimer.cpp replica_counters.cpp restore.cpp scrub.cpp
  PUBLIC engine_backup engine_replica engine_rpc sparse_protocol)
