#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "sparse/base/result.h"

// A process has one identity, and with it speaks TLS on every TCP link. docs/security.md has the rules.

namespace drover {

// The names are cert-manager's.
inline constexpr const char* kAuthorityFile = "ca.crt";
inline constexpr const char* kCertificateFile = "tls.crt";
inline constexpr const char* kKeyFile = "tls.key";
inline constexpr const char* kTlsFolderVariable = "DROVER_TLS_DIR";

enum class Role : std::uint8_t { kNone, kReadOnly, kAdmin, kNode };

// Like read-only. A certificate has it as an organization, behind "drover:".
std::string_view name_of(Role role);
std::optional<Role> role_named(std::string_view name);
// It may use the links that carry data and orders, and stand at their far end.
inline bool has_full_access(Role role) { return role == Role::kAdmin || role == Role::kNode; }
// Of a certificate that has been verified.
Role role_in_pem(std::string_view certificate);

// Before any thread starts. A folder with only the authority will do for a client that has a token. Child
// processes inherit it.
Result<void> use_tls(const std::string& folder);
// Empty without TLS.
const std::string& tls_folder();
inline bool has_tls() { return !tls_folder().empty(); }

}  // namespace drover
