#include "manager/app/certificates.h"

#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <sys/stat.h>
#include <unistd.h>

#include <memory>

#include "sparse/base/random.h"
#include "sparse/base/range.h"
#include "sparse/disk/file_system.h"
#include "sparse/net/tls.h"

namespace drover {
namespace {

constexpr int kAuthorityDays = 3650;
// For machines whose clocks are behind.
constexpr long kBackdatingSeconds = 3600;

template <class T, auto kFree>
using Owned = std::unique_ptr<T, decltype([](T* each) { kFree(each); })>;
using Key = Owned<EVP_PKEY, EVP_PKEY_free>;
using Certificate = Owned<X509, X509_free>;
using Names = Owned<GENERAL_NAMES, GENERAL_NAMES_free>;
using Text = Owned<BIO, BIO_free>;

struct Authority {
  Key key;
  Certificate certificate;
};

// Null if there is no such file.
template <class Holder, class Parse>
Result<Holder> read_pem(const std::string& path, Parse parse) {
  if (!TRY(real_file_system().exists(path))) return Holder{};
  const std::string content = TRY(read_whole_file(real_file_system(), path, kMiB));
  const Text text{BIO_new_mem_buf(content.data(), static_cast<int>(content.size()))};
  Holder parsed{parse(text.get(), nullptr, [](char*, int, int, void*) { return 0; }, nullptr)};
  if (parsed) return parsed;
  return fail(ErrorCode::kCorrupt, "{} is damaged, or has a password", path);
}

template <class Print>
Result<void> write_pem(const std::string& path, Print print) {
  const Text text{BIO_new(BIO_s_mem())};
  CHECK(print(text.get()) == 1);
  char* data = nullptr;
  const long length = BIO_get_mem_data(text.get(), &data);
  return replace_file(real_file_system(), path, {data, static_cast<std::size_t>(length)});
}

Result<void> write_certificate(const std::string& path, X509* certificate) {
  return write_pem(path, [certificate](BIO* text) { return PEM_write_bio_X509(text, certificate); });
}

Result<Key> find_or_make_key(const std::string& path) {
  if (Key found = TRY(read_pem<Key>(path, PEM_read_bio_PrivateKey))) return found;
  Key key{EVP_PKEY_Q_keygen(nullptr, nullptr, "EC", "P-256")};
  CHECK(key != nullptr);
  TRY(write_pem(path, [&key](BIO* text) {
    return PEM_write_bio_PrivateKey(text, key.get(), nullptr, nullptr, 0, nullptr, nullptr);
  }));
  return key;
}

void add_to_name(X509* certificate, const char* field, const std::string& value) {
  CHECK(X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), field, MBSTRING_UTF8,
                                   reinterpret_cast<const unsigned char*>(value.c_str()), -1, -1, 0) == 1);
}

Certificate draft(EVP_PKEY* key, const std::string& name, int days) {
  Certificate made{X509_new()};
  X509_set_version(made.get(), X509_VERSION_3);
  ASN1_INTEGER_set_uint64(X509_get_serialNumber(made.get()), random_number() | 1);
  X509_gmtime_adj(X509_getm_notBefore(made.get()), -kBackdatingSeconds);
  X509_time_adj_ex(X509_getm_notAfter(made.get()), days, 0, nullptr);
  X509_set_pubkey(made.get(), key);
  add_to_name(made.get(), "CN", name);
  return made;
}

void sign(X509* certificate, X509* issuer, EVP_PKEY* key,
          const std::vector<std::pair<int, const char*>>& extensions) {
  X509_set_issuer_name(certificate, X509_get_subject_name(issuer));
  X509V3_CTX context{};
  X509V3_set_ctx(&context, issuer, certificate, nullptr, nullptr, 0);
  for (const auto& [kind, value] : extensions) {
    const Owned<X509_EXTENSION, X509_EXTENSION_free> extension{
        X509V3_EXT_conf_nid(nullptr, &context, kind, value)};
    CHECK(extension && X509_add_ext(certificate, extension.get(), -1) == 1);
  }
  CHECK(X509_sign(certificate, key, EVP_PKEY_get_base_id(key) == EVP_PKEY_ED25519 ? nullptr : EVP_sha256()) >
        0);
}

Result<Authority> find_or_make_authority(const std::string& folder) {
  const std::string path = folder + "/" + kAuthorityFile;
  Certificate found = TRY(read_pem<Certificate>(path, PEM_read_bio_X509));
  if (found && !TRY(real_file_system().exists(folder + "/ca.key")))
    return fail(ErrorCode::kRefused, "{} has no ca.key beside it, so it can sign nothing", path);
  Authority authority{TRY(find_or_make_key(folder + "/ca.key")), std::move(found)};
  if (authority.certificate) {
    if (X509_check_private_key(authority.certificate.get(), authority.key.get()) == 1) return authority;
    return fail(ErrorCode::kRefused, "{}/ca.key is not the key of {}", folder, path);
  }
  authority.certificate = draft(authority.key.get(), random_name("Drover authority"), kAuthorityDays);
  sign(authority.certificate.get(), authority.certificate.get(), authority.key.get(),
       {{NID_basic_constraints, "critical,CA:TRUE,pathlen:0"},
        {NID_key_usage, "critical,keyCertSign,cRLSign"},
        {NID_subject_key_identifier, "hash"}});
  TRY(write_certificate(path, authority.certificate.get()));
  return authority;
}

Result<void> add_hosts(X509* certificate, const std::string& earlier_path, std::vector<std::string> hosts) {
  const Certificate earlier = TRY(read_pem<Certificate>(earlier_path, PEM_read_bio_X509));
  Names names{earlier ? static_cast<GENERAL_NAMES*>(
                            X509_get_ext_d2i(earlier.get(), NID_subject_alt_name, nullptr, nullptr))
                      : nullptr};
  if (!names) names.reset(GENERAL_NAMES_new());
  hosts.insert(hosts.end(), {"localhost", "127.0.0.1", "::1"});
  for (const std::string& host : hosts) {
    const bool is_address =
        Owned<ASN1_OCTET_STRING, ASN1_OCTET_STRING_free>{a2i_IPADDRESS(host.c_str())} != nullptr;
    Owned<GENERAL_NAME, GENERAL_NAME_free> name{
        a2i_GENERAL_NAME(nullptr, nullptr, nullptr, is_address ? GEN_IPADD : GEN_DNS, host.c_str(), 0)};
    bool is_new = name != nullptr;
    for (int index = 0; is_new && index < sk_GENERAL_NAME_num(names.get()); ++index)
      is_new = GENERAL_NAME_cmp(sk_GENERAL_NAME_value(names.get(), index), name.get()) != 0;
    if (is_new) sk_GENERAL_NAME_push(names.get(), name.release());
  }
  CHECK(X509_add1_ext_i2d(certificate, NID_subject_alt_name, names.get(), 0, X509V3_ADD_DEFAULT) == 1);
  return {};
}

Result<void> issue(const CertificateOrder& order, const Authority& authority, Role role) {
  const std::string name{name_of(role)};
  const std::string folder = fmt::format("{}/{}/", order.folder, name);
  TRY(make_directories(real_file_system(), folder));
  const Certificate made =
      draft(TRY(find_or_make_key(folder + kKeyFile)).get(), name, static_cast<int>(order.days));
  add_to_name(made.get(), "O", "drover:" + name);
  if (role == Role::kNode) TRY(add_hosts(made.get(), folder + kCertificateFile, order.hosts));
  // An admin's `volume export` listens too.
  sign(made.get(), authority.certificate.get(), authority.key.get(),
       {{NID_basic_constraints, "critical,CA:FALSE"},
        {NID_key_usage, "critical,digitalSignature"},
        {NID_ext_key_usage, has_full_access(role) ? "clientAuth,serverAuth" : "clientAuth"},
        {NID_subject_key_identifier, "hash"},
        {NID_authority_key_identifier, "keyid"}});
  TRY(write_certificate(folder + kAuthorityFile, authority.certificate.get()));
  TRY(write_certificate(folder + kCertificateFile, made.get()));
  // The names that QEMU and libnbd look for.
  for (const auto& [file, alias] :
       {std::pair{kAuthorityFile, "ca-cert.pem"}, std::pair{kCertificateFile, "client-cert.pem"},
        std::pair{kKeyFile, "client-key.pem"}}) {
    if (role == Role::kAdmin && ::symlink(file, (folder + alias).c_str()) != 0 && errno != EEXIST)
      return fail_errno(errno, "make {}{}", folder, alias);
  }
  return {};
}

}  // namespace

Result<void> issue_certificates(const CertificateOrder& order) {
  ::umask(S_IRWXG | S_IRWXO);
  TRY(make_directories(real_file_system(), order.folder));
  const Authority authority = TRY(find_or_make_authority(order.folder));
  for (const Role role : {Role::kNode, Role::kAdmin, Role::kReadOnly}) TRY(issue(order, authority, role));
  return {};
}

}  // namespace drover
