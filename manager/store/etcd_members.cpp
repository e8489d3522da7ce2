#include "manager/store/etcd_members.h"

#include <grpcpp/security/tls_credentials_options.h>

#include <filesystem>

#include "engine/rpc/credentials.h"
#include "engine/rpc/grpc_setup.h"
#include "sparse/net/tls.h"

namespace drover {
namespace {

// etcd hangs up on a client that pings more often than every 5 s.
constexpr int kPingIntervalMilliseconds = 6'000;
constexpr int kPingTimeoutMilliseconds = 3'000;
constexpr int kReconnectMilliseconds = 250;
constexpr Duration kRoundPause = std::chrono::milliseconds{100};

// etcd's certificate must have its host name. Without a folder the connection is plain.
std::shared_ptr<grpc::ChannelCredentials> credentials_in(const std::string& folder) {
  namespace tls = grpc::experimental;
  if (folder.empty()) return grpc::InsecureChannelCredentials();
  const std::string certificate = folder + "/" + kCertificateFile;
  std::error_code ignored;
  const bool has_identity = std::filesystem::exists(certificate, ignored);
  tls::TlsChannelCredentialsOptions options;
  options.set_certificate_provider(std::make_shared<tls::FileWatcherCertificateProvider>(
      has_identity ? folder + "/" + kKeyFile : "", has_identity ? certificate : "",
      folder + "/" + kAuthorityFile, kCertificateRereadSeconds));
  options.watch_root_certs();
  if (has_identity) options.watch_identity_key_cert_pairs();
  return tls::TlsCredentials(options);
}

ErrorCode code_for(const grpc::Status& status) {
  const auto says = [&status](const char* words) {
    return status.error_message().find(words) != std::string::npos;
  };
  if (says("has been compacted")) return ErrorCode::kNotFound;
  if (says("database space exceeded")) return ErrorCode::kNoSpace;
  if (status.error_code() == grpc::INVALID_ARGUMENT || says("larger than max")) return ErrorCode::kInvalid;
  if (status.error_code() == grpc::PERMISSION_DENIED || status.error_code() == grpc::UNAUTHENTICATED)
    return ErrorCode::kDenied;
  return ErrorCode::kUnavailable;
}

}  // namespace

EtcdMembers::EtcdMembers(const EtcdOptions& options) : addresses_{options.members} {
  set_up_grpc();
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_SERVICE_CONFIG_DISABLE_RESOLUTION, 1);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, kReconnectMilliseconds);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 2 * kReconnectMilliseconds);
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kPingTimeoutMilliseconds);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, kPingTimeoutMilliseconds);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kPingIntervalMilliseconds);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kPingTimeoutMilliseconds);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  arguments.SetMaxReceiveMessageSize(-1);  // A page, or a watch's backlog, is as large as its records are.
  const auto credentials = credentials_in(options.tls_folder);
  for (const HostPort& address : addresses_)
    channels_.push_back(grpc::CreateCustomChannel("dns:///" + address.text(), credentials, arguments));
}

Error EtcdMembers::blame(std::size_t member, const grpc::Status& status) {
  const ErrorCode code = code_for(status);
  if (std::size_t seen = current_; code == ErrorCode::kUnavailable && seen % channels_.size() == member)
    current_.compare_exchange_strong(seen, seen + 1);
  return fail(code, "etcd at {}: {}", addresses_[member].text(), status.error_message());
}

Result<void> EtcdMembers::call_once(const Attempt& attempt, Duration deadline) {
  const std::size_t member = current();
  grpc::ClientContext context;
  require_leader(context);
  context.set_deadline(std::chrono::system_clock::now() + deadline);
  const grpc::Status status = attempt(channels_[member], context);
  return status.ok() ? Result<void>{} : blame(member, status);
}

Result<void> EtcdMembers::call_any(const Attempt& attempt) {
  const Clock::time_point deadline = Clock::now() + kEtcdDeadline;
  for (std::size_t tries = 1;; ++tries) {
    Result<void> outcome = call_once(attempt, kEtcdDeadline);
    if (outcome || outcome.error().code() != ErrorCode::kUnavailable) return outcome;
    if (tries < channels_.size()) continue;
    if (Clock::now() >= deadline) return outcome;
    TRY(sleep_until(Clock::now() + kRoundPause, {}));
  }
}

}  // namespace drover
