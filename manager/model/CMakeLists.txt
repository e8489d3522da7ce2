drover_library(manager_model
  SOURCES backup_target.cpp change_events.cpp cluster_state.cpp commit_batch.cpp event_log.cpp index.cpp jobs.cpp
          node_resource.cpp node_state.cpp progress.cpp read_set.cpp record_codec.cpp records.cpp store_move.cpp
          transfer_queues.cpp backup.cpp format_1.cpp part_names.cpp volume.cpp phases.cpp reasons.cpp sentences.cpp
  PUBLIC manager_messages manager_store record_proto
  PRIVATE engine_backup)
