#include <openssl/x509.h>

#include <filesystem>

#include "manager/doctor/checks.h"
#include "sparse/net/tls.h"
#include "sparse/net/tls_context.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;
using Level = Finding::Level;

constexpr const char* kCheck = "certificates";
constexpr const char* kRenew = "run `drover certs DIR` where ca.key is, and copy DIR/node here";
constexpr int kFewDays = 30;

Finding check_without_tls(const std::vector<HostPort>& listen) {
  for (const HostPort& address : listen) {
    if (const Result<bool> loopback = is_loopback(address); loopback && !*loopback) {
      return {kCheck, Level::kFailure,
              fmt::format("there are none, and other machines can reach {}", address.text()),
              "run `drover certs DIR`, and give --tls-dir DIR/node"};
    }
  }
  return {kCheck, Level::kOk, "there are none, which will do on loopback"};
}

Finding check_identity(SSL_CTX& context) {
  X509* certificate = SSL_CTX_get0_certificate(&context);
  if (certificate == nullptr)
    return {kCheck, Level::kFailure, "there is an authority, but no tls.crt", kRenew};
  STACK_OF(X509)* intermediates = nullptr;
  SSL_CTX_get0_chain_certs(&context, static_cast<void*>(&intermediates));
  const std::unique_ptr<X509_STORE_CTX, void (*)(X509_STORE_CTX*)> check{X509_STORE_CTX_new(),
                                                                         X509_STORE_CTX_free};
  CHECK(X509_STORE_CTX_init(check.get(), SSL_CTX_get_cert_store(&context), certificate, intermediates) == 1);
  if (X509_verify_cert(check.get()) != 1) {
    const int error = X509_STORE_CTX_get_error(check.get());
    return {kCheck, Level::kFailure,
            fmt::format("ca.crt does not vouch for tls.crt: {}", X509_verify_cert_error_string(error)),
            error == X509_V_ERR_CERT_NOT_YET_VALID ? "set this machine's clock" : kRenew};
  }
  if (!has_full_access(role_in(certificate)))
    return {kCheck, Level::kFailure, "tls.crt has neither the role node nor admin", kRenew};
  int days = INT_MAX;
  const STACK_OF(X509)* chain = X509_STORE_CTX_get0_chain(check.get());
  for (int index = 0; index < sk_X509_num(chain); ++index) {
    int left = 0;
    ASN1_TIME_diff(&left, nullptr, nullptr, X509_get0_notAfter(sk_X509_value(chain, index)));
    days = std::min(days, left);
  }
  const std::string message = fmt::format("they hold for {} more days", days);
  return days < kFewDays ? Finding{kCheck, Level::kWarning, message, kRenew}
                         : Finding{kCheck, Level::kOk, message};
}

}  // namespace

Findings check_certificates(const std::string& folder, const std::vector<HostPort>& listen) {
  if (folder.empty()) return {check_without_tls(listen)};
  const Result<void> used = use_tls(folder);
  const Result<std::shared_ptr<SSL_CTX>> context = used ? current_tls_context() : used.error();
  if (!context) return {{kCheck, Level::kFailure, context.error().message(), kRenew}};
  Findings findings{check_identity(**context)};
  const std::string key = folder + "/" + kKeyFile;
  std::error_code error;
  if (const stdfs::perms mode = stdfs::status(key, error).permissions();
      !error && (mode & stdfs::perms::others_read) != stdfs::perms::none)
    findings.push_back({kCheck, Level::kWarning, "every user may read " + key, "run `chmod o-r` on it"});
  return findings;
}

}  // namespace drover
