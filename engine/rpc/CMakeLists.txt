drover_library(engine_rpc
  SOURCES controller_client.cpp credentials.cpp grpc_support.cpp job_status.cpp longhorn_client.cpp
          remote_snapshot.cpp replica_client.cpp
  PUBLIC drover_proto engine_concurrency sparse_net)
