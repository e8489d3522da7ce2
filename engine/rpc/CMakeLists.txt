drover_library(engine_rpc
  SOURCES control_address.cpp controller_client.cpp credentials.cpp grpc_channel.cpp grpc_core.cpp grpc_server.cpp
          job_status.cpp longhorn_client.cpp membership_message.cpp remote_snapshot.cpp replica_client.cpp rpc_peer.cpp
          rpc_service.cpp status_codes.cpp
  PUBLIC drover_proto engine_concurrency engine_device engine_membership sparse_net
  PRIVATE PkgConfig::grpc)
