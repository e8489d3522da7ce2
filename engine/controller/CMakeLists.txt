drover_library(engine_controller
  SOURCES activities.cpp client_fence.cpp controller.cpp controller_checks.cpp controller_clone.cpp controller_daemon.cpp
          controller_flatten.cpp controller_rebuild.cpp controller_service.cpp controller_snapshots.cpp election.cpp
          frontend.cpp guest_counters.cpp mirror.cpp replica_link.cpp replica_set.cpp replica_set_forming.cpp
  PUBLIC engine_concurrency engine_nbd engine_process engine_rpc engine_runtime
  PRIVATE Boost::url)
