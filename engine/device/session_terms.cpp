#include "engine/device/session_terms.h"

#include <vector>

#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::string_view kSessionPrefix = "session:";
constexpr std::size_t kMaxTermsBytes = 1024;

// A later release may add fields at the end.
Result<std::vector<std::string>> split_terms(std::string_view text, std::size_t count) {
  std::vector<std::string> fields(1);
  const bool is_well_formed =
      is_session_request(text) && text.size() <= kMaxTermsBytes && printable(text) == text;
  for (const char each : is_well_formed ? text.substr(kSessionPrefix.size()) : "")
    each == ':' ? void(fields.emplace_back()) : fields.back().push_back(each);
  if (fields.size() >= count) return fields;
  return fail(ErrorCode::kInvalid, "{} does not describe a session", quote(text));
}

Result<std::uint64_t> number_in_terms(const std::string& field) {
  if (const auto number = parse_unsigned(field)) return *number;
  return fail(ErrorCode::kInvalid, "a session has {} in place of a number", quote(field));
}

}  // namespace

bool is_session_request(std::string_view variant) { return variant.starts_with(kSessionPrefix); }

std::string SessionRequest::text() const {
  return fmt::format("{}{}:{}:{:d}:{}:{}:{}", kSessionPrefix, front_end, number, writes, epoch, content_id,
                     write_token);
}

std::string SessionGrant::text() const {
  return fmt::format("{}{}:{:d}:{}:{}", kSessionPrefix, epoch, needs_replay, content_id, write_token);
}

Result<SessionRequest> parse_session_request(std::string_view variant) {
  const std::vector<std::string> fields = TRY(split_terms(variant, 6));
  SessionRequest request{.front_end = fields[0], .content_id = fields[4], .write_token = fields[5]};
  request.number = TRY(number_in_terms(fields[1]));
  request.writes = TRY(number_in_terms(fields[2])) != 0;
  request.epoch = TRY(number_in_terms(fields[3]));
  return request;
}

Result<SessionGrant> parse_session_grant(std::string_view description) {
  const std::vector<std::string> fields = TRY(split_terms(description, 4));
  SessionGrant grant{.content_id = fields[2], .write_token = fields[3]};
  grant.epoch = TRY(number_in_terms(fields[0]));
  grant.needs_replay = TRY(number_in_terms(fields[1])) != 0;
  return grant;
}

}  // namespace drover
