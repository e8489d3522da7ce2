#pragma once

struct grpc_channel_credentials;
struct grpc_server_credentials;

namespace drover {

// How often gRPC looks for renewed certificate files.
inline constexpr unsigned kCertificateRereadSeconds = 2;

// By the process's identity, if it has one. The peer must have full access. They last until the process ends.
grpc_channel_credentials* cluster_channel_credentials();
grpc_server_credentials* cluster_server_credentials();
// Without TLS.
grpc_channel_credentials* plain_channel_credentials();
grpc_server_credentials* plain_server_credentials();

}  // namespace drover
