drover_library(engine_replica
  SOURCES backing_file.cpp catalog.cpp copy_plans.cpp copy_replica.cpp create_replica.cpp data_map.cpp
          directory_watch.cpp incoming_snapshot.cpp link_folder.cpp longhorn_checks.cpp file_names.cpp records.cpp
          recovery.cpp replica.cpp replica_base.cpp replica_clone.cpp replica_directory.cpp replica_flatten.cpp
          replica_links.cpp replica_purge.cpp replica_reads.cpp replica_rebuild.cpp replica_reclaim.cpp
          replica_snapshots.cpp tree_plans.cpp
  PUBLIC engine_device engine_layer
  PRIVATE engine_format nlohmann_json::nlohmann_json)
