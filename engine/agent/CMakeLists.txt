drover_library(engine_agent
  SOURCES checksummer.cpp clone_source.cpp clone_target.cpp exports.cpp hasher.cpp messages.cpp pull.cpp purger.cpp
          rebuild_target.cpp replica_daemon.cpp replica_device.cpp replica_host.cpp replica_service.cpp scrub.cpp
  PUBLIC engine_nbd engine_replica engine_rpc sparse_protocol)
