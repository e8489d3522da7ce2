drover_library(engine_agent
  SOURCES head_service.cpp replica_daemon.cpp replica_device.cpp replica_host.cpp replica_service.cpp
          snapshot_service.cpp
  PUBLIC engine_jobs engine_nbd engine_process engine_runtime)
