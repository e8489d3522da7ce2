#include "engine/rpc/credentials.h"

#include <grpcpp/security/tls_credentials_options.h>

#include <filesystem>

#include "sparse/net/tls.h"

namespace drover {
namespace {

namespace tls = grpc::experimental;

constexpr unsigned kRereadSeconds = 2;

// Nodes come and go under any address, so a peer is known by its role and not by its name.
class RoleVerifier final : public tls::ExternalCertificateVerifier {
 public:
  bool Verify(tls::TlsCustomVerificationCheckRequest* request, std::function<void(grpc::Status)> /*later*/,
              grpc::Status* verdict) override {
    const grpc::string_ref certificate = request->peer_cert();
    *verdict = has_full_access(role_in_pem({certificate.data(), certificate.size()}))
                   ? grpc::Status::OK
                   : grpc::Status{grpc::UNAUTHENTICATED,
                                  "the peer's certificate has neither the role node nor admin"};
    return true;
  }
  void Cancel(tls::TlsCustomVerificationCheckRequest* /*request*/) override {}
};

void read_from(const std::string& folder, tls::TlsCredentialsOptions& options) {
  const std::string authority = folder + "/" + kAuthorityFile;
  const std::string certificate = folder + "/" + kCertificateFile;
  std::error_code ignored;
  const bool has_identity = std::filesystem::exists(certificate, ignored);
  options.set_certificate_provider(std::make_shared<tls::FileWatcherCertificateProvider>(
      has_identity ? folder + "/" + kKeyFile : "", has_identity ? certificate : "", authority,
      kRereadSeconds));
  options.watch_root_certs();
  if (has_identity) options.watch_identity_key_cert_pairs();
}

}  // namespace

std::shared_ptr<grpc::ChannelCredentials> cluster_channel_credentials() {
  if (!has_tls()) return grpc::InsecureChannelCredentials();
  // One for all channels, since it has a thread. It stays to the end, when gRPC may be gone before it.
  static const auto* const credentials = [] {
    tls::TlsChannelCredentialsOptions options;
    read_from(tls_folder(), options);
    options.set_certificate_verifier(tls::ExternalCertificateVerifier::Create<RoleVerifier>());
    options.set_check_call_host(false);
    return new std::shared_ptr<grpc::ChannelCredentials>{tls::TlsCredentials(options)};
  }();
  return *credentials;
}

std::shared_ptr<grpc::ServerCredentials> cluster_server_credentials() {
  if (!has_tls()) return grpc::InsecureServerCredentials();
  tls::TlsServerCredentialsOptions options{nullptr};
  read_from(tls_folder(), options);
  options.set_cert_request_type(GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY);
  options.set_certificate_verifier(tls::ExternalCertificateVerifier::Create<RoleVerifier>());
  return tls::TlsServerCredentials(options);
}

std::shared_ptr<grpc::ChannelCredentials> foreign_channel_credentials(const std::string& folder) {
  if (folder.empty()) return grpc::InsecureChannelCredentials();
  tls::TlsChannelCredentialsOptions options;
  read_from(folder, options);
  return tls::TlsCredentials(options);
}

}  // namespace drover
