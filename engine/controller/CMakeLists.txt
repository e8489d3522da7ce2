drover_library(engine_controller
  SOURCES activities.cpp alignment.cpp block_comparison.cpp checkpoint_timer.cpp client_devices.cpp client_fence.cpp session_table.cpp write_arbiter.cpp
          connection_list.cpp controller.cpp report_calls.cpp
          controller_daemon.cpp controller_service.cpp damage_log.cpp volume_endpoint.cpp guest_counters.cpp head_resync.cpp
          membership_messages.cpp mirror.cpp read_repair.cpp rebuilds.cpp replica_link.cpp replica_rebuild.cpp
          replica_set.cpp scrub_pass.cpp served_volume.cpp tree_resync.cpp volume_checks.cpp volume_clones.cpp
          volume_flattening.cpp volume_monitor.cpp volume_scrubs.cpp volume_snapshots.cpp
  PUBLIC engine_concurrency engine_nbd engine_process engine_rpc engine_runtime
  PRIVATE Boost::url)
