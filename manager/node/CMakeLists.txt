drover_library(manager_node
  SOURCES data_directory.cpp download.cpp image_file.cpp image_store.cpp node_agent.cpp node_client.cpp
          node_service.cpp process_table.cpp replica_store.cpp
  PUBLIC engine_process engine_rpc manager_model
  PRIVATE engine_format engine_replica sparse_protocol PkgConfig::curl)
