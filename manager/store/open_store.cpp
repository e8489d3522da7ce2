#include "manager/store/open_store.h"

#include "manager/store/etcd_store.h"
#include "manager/store/sqlite_store.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::string_view kSqlite = "sqlite:";
constexpr std::string_view kEtcd = "etcd://";

Result<EtcdOptions> parse_etcd(std::string_view text) {
  EtcdOptions options;
  const std::size_t slash = std::min(text.find('/'), text.size());
  if (slash + 1 < text.size()) options.name = text.substr(slash + 1);
  if (options.name.find('/') != std::string::npos || printable(options.name) != options.name)
    return fail(ErrorCode::kInvalid, "the name {} has a slash or a control character", quote(options.name));
  text = text.substr(0, slash);
  for (std::size_t comma = 0; comma != std::string_view::npos; text.remove_prefix(comma + 1)) {
    comma = text.find(',');
    options.members.push_back(TRY(parse_host_port(text.substr(0, comma))));
  }
  return options;
}

}  // namespace

Result<std::unique_ptr<Store>> open_store(const std::string& address, const std::string& tls_folder) {
  if (address.starts_with(kEtcd)) {
    EtcdOptions options = TRY(parse_etcd(std::string_view{address}.substr(kEtcd.size())));
    options.tls_folder = tls_folder;
    return open_etcd_store(options);
  }
  if (!address.starts_with(kSqlite) || address == kSqlite)
    return fail(ErrorCode::kInvalid, "{} is not {}", quote(address), kStoreForms);
  return open_sqlite_store(
      address.substr(address.starts_with("sqlite:///") ? kSqlite.size() + 2 : kSqlite.size()));
}

}  // namespace drover
