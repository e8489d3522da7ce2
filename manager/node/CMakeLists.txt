drover_library(manager_node
  SOURCES download.cpp image_file.cpp image_shelf.cpp node_agent.cpp node_client.cpp
          node_service.cpp process_table.cpp
  PUBLIC engine_process engine_rpc manager_model
  PRIVATE engine_format engine_replica sparse_protocol PkgConfig::curl)
