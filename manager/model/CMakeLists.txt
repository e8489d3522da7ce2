# The records in memory, and what they mean. It links no store.
drover_library(manager_model
  SOURCES backup.cpp backup_target.cpp change_events.cpp child_records.cpp cluster_version.cpp event_log.cpp index.cpp
          jobs.cpp node_resource.cpp node_state.cpp part_names.cpp phases.cpp progress.cpp read_set.cpp reasons.cpp
          records.cpp sentences.cpp transfer_queues.cpp volume.cpp
  PUBLIC manager_messages record_proto
  PRIVATE engine_backup)
