drover_library(engine_rpc
  SOURCES controller_client.cpp grpc_support.cpp longhorn_client.cpp replica_client.cpp
  PUBLIC drover_proto sparse_net)
