drover_library(manager_model
  SOURCES backup.cpp backup_target.cpp change_events.cpp child_records.cpp cluster_state.cpp cluster_version.cpp
          commit_batch.cpp event_log.cpp format_1.cpp index.cpp jobs.cpp migration.cpp node_resource.cpp
          node_state.cpp part_names.cpp phases.cpp progress.cpp read_set.cpp reasons.cpp record_codec.cpp records.cpp
          sentences.cpp store_batches.cpp store_move.cpp transfer_queues.cpp volume.cpp
  PUBLIC manager_messages manager_store record_proto
  PRIVATE engine_backup)
