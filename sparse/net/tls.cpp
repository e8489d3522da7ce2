#include "sparse/net/tls.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <mutex>

#include "sparse/base/log.h"
#include "sparse/net/tls_context.h"

namespace drover {
namespace {

constexpr std::array<std::string_view, 4> kRoleNames{"", "read-only", "admin", "node"};
constexpr std::string_view kRolePrefix = "drover:";

std::string& chosen_folder() {
  static std::string folder;
  return folder;
}

std::string version_of_files(const std::string& folder) {
  std::string version;
  for (const char* name : {kAuthorityFile, kCertificateFile, kKeyFile}) {
    struct stat facts{};
    ::stat((folder + "/" + name).c_str(), &facts);
    version +=
        fmt::format("{}.{}.{}.{} ", facts.st_ino, facts.st_size, facts.st_ctim.tv_sec, facts.st_ctim.tv_nsec);
  }
  return version;
}

Result<std::shared_ptr<SSL_CTX>> load(const std::string& folder) {
  std::shared_ptr<SSL_CTX> context{SSL_CTX_new(TLS_method()), SSL_CTX_free};
  CHECK(context != nullptr);
  SSL_CTX_set_min_proto_version(context.get(), TLS1_3_VERSION);
  SSL_CTX_set_ciphersuites(context.get(),
                           "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384");
  // A resumed session would outlive its certificate.
  SSL_CTX_set_num_tickets(context.get(), 0);
  SSL_CTX_set_default_passwd_cb(context.get(), [](char*, int, int, void*) { return 0; });
  const auto refuse = [&folder](const char* name) {
    return fail(ErrorCode::kRefused, "cannot use {}/{}: {}", folder, name, last_tls_error());
  };
  const auto path_of = [&folder](const char* name) { return folder + "/" + name; };
  if (SSL_CTX_load_verify_file(context.get(), path_of(kAuthorityFile).c_str()) != 1)
    return refuse(kAuthorityFile);
  std::error_code ignored;
  if (!std::filesystem::exists(path_of(kCertificateFile), ignored) &&
      !std::filesystem::exists(path_of(kKeyFile), ignored))
    return context;
  if (SSL_CTX_use_certificate_chain_file(context.get(), path_of(kCertificateFile).c_str()) != 1)
    return refuse(kCertificateFile);
  if (SSL_CTX_use_PrivateKey_file(context.get(), path_of(kKeyFile).c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_check_private_key(context.get()) != 1)
    return refuse(kKeyFile);
  return context;
}

}  // namespace

std::string_view name_of(Role role) { return kRoleNames[static_cast<std::size_t>(role)]; }

std::optional<Role> role_named(std::string_view name) {
  const auto* found = std::ranges::find(kRoleNames, name);
  if (name.empty() || found == kRoleNames.end()) return std::nullopt;
  return static_cast<Role>(found - kRoleNames.begin());
}

Role role_in(const X509* certificate) {
  Role role = Role::kNone;
  if (certificate == nullptr) return role;
  const X509_NAME* subject = X509_get_subject_name(certificate);
  for (int index = -1; (index = X509_NAME_get_index_by_NID(subject, NID_organizationName, index)) >= 0;) {
    const ASN1_STRING* value = X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, index));
    const std::string_view text{reinterpret_cast<const char*>(ASN1_STRING_get0_data(value)),
                                static_cast<std::size_t>(ASN1_STRING_length(value))};
    if (text.starts_with(kRolePrefix))
      role = std::max(role, role_named(text.substr(kRolePrefix.size())).value_or(Role::kNone));
  }
  return role;
}

Role role_in_pem(std::string_view certificate) {
  if (certificate.empty()) return Role::kNone;
  const std::unique_ptr<BIO, int (*)(BIO*)> text{
      BIO_new_mem_buf(certificate.data(), static_cast<int>(certificate.size())), BIO_free};
  const std::unique_ptr<X509, void (*)(X509*)> parsed{
      PEM_read_bio_X509(text.get(), nullptr, nullptr, nullptr), X509_free};
  return role_in(parsed.get());
}

std::string last_tls_error() {
  const unsigned long code = ERR_peek_error();
  const char* reason = ERR_reason_error_string(code);
  ERR_clear_error();
  if (ERR_SYSTEM_ERROR(code)) return error_from_errno(ERR_GET_REASON(code)).message();
  return reason == nullptr ? "an unknown failure" : reason;
}

Result<std::shared_ptr<SSL_CTX>> current_tls_context() {
  static std::mutex mutex;
  static std::string version;
  static std::shared_ptr<SSL_CTX> context;
  const std::scoped_lock lock{mutex};
  if (const std::string now = version_of_files(tls_folder());
      std::exchange(version, now) != now || !context) {
    Result<std::shared_ptr<SSL_CTX>> loaded = load(tls_folder());
    if (loaded && context && SSL_CTX_get0_certificate(context.get()) != nullptr &&
        SSL_CTX_get0_certificate(loaded->get()) == nullptr)
      loaded = fail(ErrorCode::kRefused, "{}/{} has gone", tls_folder(), kCertificateFile);
    if (!loaded && !context) return loaded;
    loaded ? void(context = *loaded)
           : log_warning("{}; the earlier files stay in use", loaded.error().message());
  }
  return context;
}

Result<void> use_tls(const std::string& folder) {
  std::error_code error;
  chosen_folder() = std::filesystem::absolute(folder, error);
  if (error) return fail_errno(error.value(), "find {}", folder);
  TRY(current_tls_context());
  ::setenv(kTlsFolderVariable, tls_folder().c_str(), 1);
  return {};
}

const std::string& tls_folder() { return chosen_folder(); }

}  // namespace drover
