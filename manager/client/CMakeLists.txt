drover_library(manager_client
  SOURCES lease.cpp manager_client.cpp waits.cpp
  PUBLIC engine_rpc manager_rest)
