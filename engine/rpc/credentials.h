#pragma once

#include <grpcpp/security/credentials.h>
#include <grpcpp/security/server_credentials.h>

#include <memory>
#include <string>

// Heavy, as grpc_support.h is. Renewed files are picked up within seconds.

namespace drover {

// By the process's identity, if it has one. The peer must have full access.
std::shared_ptr<grpc::ChannelCredentials> cluster_channel_credentials();
std::shared_ptr<grpc::ServerCredentials> cluster_server_credentials();
// For a service that is not Drover's, whose certificate must have its host name. Plain without a folder.
std::shared_ptr<grpc::ChannelCredentials> foreign_channel_credentials(const std::string& folder);

}  // namespace drover
