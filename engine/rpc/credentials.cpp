#include "engine/rpc/credentials.h"

#include <grpc/grpc_security.h>
#include <grpc/support/string_util.h>

#include <filesystem>

#include "sparse/net/tls.h"

namespace drover {
namespace {

// Nodes come and go under any address, so a peer is known by its role and not by its name.
int verify_role(void* /*state*/, grpc_tls_custom_verification_check_request* request,
                grpc_tls_on_custom_verification_check_done_cb /*later*/, void* /*later_argument*/,
                grpc_status_code* verdict, char** reason) {
  const char* certificate = request->peer_info.peer_cert;
  if (certificate != nullptr && has_full_access(role_in_pem(certificate))) {
    *verdict = GRPC_STATUS_OK;
  } else {
    *verdict = GRPC_STATUS_UNAUTHENTICATED;
    *reason = gpr_strdup("the peer's certificate has neither the role node nor admin");
  }
  return 1;  // The verdict is in.
}

grpc_tls_credentials_options* cluster_options() {
  const std::string certificate = tls_folder() + "/" + kCertificateFile;
  std::error_code ignored;
  static const bool has_identity = std::filesystem::exists(certificate, ignored);
  // One for all channels and servers, since it has a thread.
  static grpc_tls_certificate_provider* const provider = grpc_tls_certificate_provider_file_watcher_create(
      has_identity ? (tls_folder() + "/" + kKeyFile).c_str() : "", has_identity ? certificate.c_str() : "",
      (tls_folder() + "/" + kAuthorityFile).c_str(), kCertificateRereadSeconds);
  static grpc_tls_certificate_verifier_external role_check{
      .verify = verify_role, .cancel = [](void*, grpc_tls_custom_verification_check_request*) {}};
  static grpc_tls_certificate_verifier* const verifier =
      grpc_tls_certificate_verifier_external_create(&role_check);

  grpc_tls_credentials_options* options = grpc_tls_credentials_options_create();
  grpc_tls_credentials_options_set_certificate_provider(options, provider);
  grpc_tls_credentials_options_watch_root_certs(options);
  if (has_identity) grpc_tls_credentials_options_watch_identity_key_cert_pairs(options);
  grpc_tls_credentials_options_set_certificate_verifier(options, verifier);
  return options;
}

}  // namespace

grpc_channel_credentials* plain_channel_credentials() {
  static grpc_channel_credentials* const credentials = grpc_insecure_credentials_create();
  return credentials;
}

grpc_server_credentials* plain_server_credentials() {
  static grpc_server_credentials* const credentials = grpc_insecure_server_credentials_create();
  return credentials;
}

grpc_channel_credentials* cluster_channel_credentials() {
  static grpc_channel_credentials* const credentials = [] {
    if (!has_tls()) return plain_channel_credentials();
    grpc_tls_credentials_options* options = cluster_options();
    grpc_tls_credentials_options_set_check_call_host(options, 0);
    return grpc_tls_credentials_create(options);
  }();
  return credentials;
}

grpc_server_credentials* cluster_server_credentials() {
  static grpc_server_credentials* const credentials = [] {
    if (!has_tls()) return plain_server_credentials();
    grpc_tls_credentials_options* options = cluster_options();
    grpc_tls_credentials_options_set_cert_request_type(
        options, GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY);
    return grpc_tls_server_credentials_create(options);
  }();
  return credentials;
}

}  // namespace drover
