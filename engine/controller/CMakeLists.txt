drover_library(engine_controller
  SOURCES activities.cpp client_fence.cpp controller.cpp controller_daemon.cpp controller_service.cpp frontend.cpp
          guest_counters.cpp membership_messages.cpp mirror.cpp rebuilds.cpp replica_link.cpp replica_rebuild.cpp
          replica_set.cpp served_volume.cpp volume_checks.cpp volume_clones.cpp volume_flattening.cpp volume_monitor.cpp
          volume_snapshots.cpp
  PUBLIC engine_concurrency engine_nbd engine_process engine_rpc engine_runtime
  PRIVATE Boost::url)
