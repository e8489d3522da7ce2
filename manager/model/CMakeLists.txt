drover_library(manager_model
  SOURCES backups.cpp cluster_state.cpp change_events.cpp index.cpp jobs.cpp json.cpp names.cpp records.cpp
          store_move.cpp event_log.cpp urls.cpp volumes.cpp
  PUBLIC drover_proto manager_store
  PRIVATE engine_backup)
