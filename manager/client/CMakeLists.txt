drover_library(manager_client
  SOURCES backup_waits.cpp lease.cpp manager_client.cpp waits.cpp
  PUBLIC engine_rpc manager_messages)
