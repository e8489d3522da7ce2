drover_library(manager_client
  SOURCES manager_client.cpp waits.cpp
  PUBLIC manager_rest sparse_transfer)
