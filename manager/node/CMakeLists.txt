drover_library(manager_node
  SOURCES data_directory.cpp data_plane_pool.cpp data_plane_process.cpp download.cpp image_file.cpp image_store.cpp
          instance_table.cpp node_agent.cpp node_client.cpp node_reporter.cpp node_service.cpp port_allocator.cpp
          process_table.cpp replica_store.cpp report_log.cpp space_survey.cpp
  PUBLIC engine_process engine_replica engine_rpc manager_model manager_store
  PRIVATE engine_curl engine_format engine_runtime sparse_protocol)
