#include "manager/rest/gatekeeper.h"

#include <algorithm>
#include <sstream>

#include "manager/messages/problem.h"
#include "sparse/base/hash.h"
#include "sparse/base/log.h"
#include "sparse/base/range.h"
#include "sparse/base/text.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

constexpr std::size_t kMinTokenBytes = 16;
constexpr unsigned kUnauthorized = 401;

struct Token {
  Role role;
  std::string secret;
};

Result<std::vector<Token>> read_tokens(const std::string& path) {
  std::string text =
      TRY(decode_text_file(TRY(read_whole_file(real_file_system(), path, kMiB))).while_doing(path));
  if (text.find('\n') == std::string::npos) std::ranges::replace(text, '\r', '\n');
  std::istringstream lines{text};
  std::vector<Token> tokens;
  int number = 1;
  for (std::string line; std::getline(lines, line); ++number) {
    std::string role;
    std::string secret;
    std::istringstream{line} >> role >> secret;
    if (role.empty() || role.starts_with('#')) continue;
    const std::optional<Role> named = role_named(to_lower(role));
    if (!named || secret.size() < kMinTokenBytes) {
      return fail(ErrorCode::kRefused,
                  "{}, line {}: write admin or read-only, and then a token of {} characters or more", path,
                  number, kMinTokenBytes);
    }
    tokens.push_back({*named, secret});
  }
  return tokens;
}

}  // namespace

Result<Gatekeeper> Gatekeeper::open(std::string token_file) {
  if (!token_file.empty()) TRY(read_tokens(token_file));
  Gatekeeper gatekeeper;
  gatekeeper.token_file_ = std::move(token_file);
  return gatekeeper;
}

Role Gatekeeper::role_of_token(std::string_view token) const {
  const Result<std::vector<Token>> tokens =
      token_file_.empty() ? std::vector<Token>{} : read_tokens(token_file_);
  if (!tokens) log_warning("no token is taken: {}", tokens.error().message());
  Role role = Role::kNone;
  for (const Token& each : tokens ? *tokens : std::vector<Token>{}) {
    if (secrets_equal(each.secret, token)) role = each.role;
  }
  return role;
}

Role Gatekeeper::role_of(const HttpRequest& request, Role of_certificate) const {
  if (!has_tls() && token_file_.empty()) return Role::kAdmin;
  constexpr std::string_view kBearer = "bearer ";
  const std::string_view shown = request.headers.text("authorization");
  return to_lower(shown).starts_with(kBearer) ? role_of_token(trim(shown.substr(kBearer.size())))
                                              : of_certificate;
}

std::optional<HttpResponse> refusal_for(const HttpRequest& request, Role role) {
  const bool has_token = !request.headers.text("authorization").empty();
  if (has_full_access(role) || (role == Role::kReadOnly && request.method == "GET")) return std::nullopt;
  if (role == Role::kReadOnly)
    return problem_reply(fail(ErrorCode::kDenied, "the role read-only may change nothing"));
  HttpResponse refusal = problem_reply(
      Error{ErrorCode::kDenied, has_token ? "the token is not known"
                                          : "show a client certificate that has a role (tls.crt in "
                                            "--tls-dir), or a token in DROVER_TOKEN"},
      kUnauthorized);
  refusal.headers.set("www-authenticate", "Bearer");
  return refusal;
}

}  // namespace drover
