drover_library(engine_agent
  SOURCES clone_job.cpp clone_source.cpp replica_daemon.cpp replica_host.cpp replica_service.cpp sync_agent.cpp
  PUBLIC engine_nbd engine_replica engine_rpc sparse_protocol)
