drover_library(engine_replica
  SOURCES backing_file.cpp catalog.cpp clone_intake.cpp copy_plans.cpp copy_replica.cpp create_replica.cpp data_map.cpp
          directory_watch.cpp expansion.cpp file_names.cpp head_files.cpp incoming_snapshot.cpp io_path.cpp layer_links.cpp
          layer_location.cpp layer_reader.cpp layer_store.cpp lazy_base.cpp link_folder.cpp live_repair.cpp
          longhorn_checks.cpp
          membership_store.cpp metadata_check.cpp
          purge.cpp purge_step.cpp rebuild_intake.cpp reclaim.cpp record_file.cpp records.cpp
          recovery.cpp replica.cpp replica_directory.cpp seal.cpp shared_runs.cpp snapshots.cpp tree_plans.cpp
          snapshot_space.cpp upgrade.cpp
  PUBLIC engine_device engine_head engine_layer
  PRIVATE engine_format nlohmann_json::nlohmann_json)
