drover_library(engine_replica
  SOURCES backing_file.cpp catalog.cpp create_replica.cpp incoming_snapshot.cpp names.cpp records.cpp
          recovery.cpp replica.cpp replica_clone.cpp replica_directory.cpp
  PUBLIC engine_layer
  PRIVATE nlohmann_json::nlohmann_json)
