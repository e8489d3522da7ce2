#include "manager/messages/urls.h"

#include <algorithm>
#include <cctype>

#include "sparse/base/hash.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::size_t kNone = std::string_view::npos;
constexpr std::size_t kMaxUrlBytes = 4096;
// A retired URL ends in this and a digest, which tells URLs apart that differ only in their hidden query.
constexpr std::string_view kDigestMark = "#drover-digest=";
constexpr std::size_t kDigestDigits = 16;

// With its "://". Zero if there is none.
std::size_t scheme_length(std::string_view url) {
  const std::size_t end = url.find("://");
  const auto is_allowed = [](unsigned char each) {
    return std::isalnum(each) != 0 || each == '+' || each == ' ';
  };
  return end != kNone && std::ranges::all_of(url.substr(0, end), is_allowed) ? end + 3 : 0;
}

std::string digest_of(std::string_view url) {
  if (is_retired_url(url)) return std::string{url.substr(url.size() - kDigestDigits)};
  // A password stays out, since a digest would let it be guessed.
  const std::size_t scheme = scheme_length(url);
  const std::size_t at = url.substr(0, url.find_first_of("/?#", scheme)).rfind('@');
  Sha256 hash;
  hash.add(bytes_of(url.substr(0, scheme)));
  hash.add(bytes_of(url.substr(at == kNone ? scheme : at + 1)));
  return hash.finish_hex().substr(0, kDigestDigits);
}

}  // namespace

bool looks_like_url(std::string_view text) {
  const auto has_in_order = [text](char first, char second) {
    return text.find(second, text.find(first)) != kNone;
  };
  return text.find("://") != kNone || has_in_order(':', '@') || has_in_order('?', '=');
}

std::string redact_url(std::string_view url) {
  if (is_retired_url(url)) url.remove_suffix(kDigestMark.size() + kDigestDigits);
  std::string shown{url.substr(0, scheme_length(url))};
  url.remove_prefix(shown.size());
  const std::size_t query = url.find_first_of("?#");
  // The last one anywhere, since a password may hold a "/", "?" or "#" that should have been escaped.
  const std::size_t at = url.rfind('@');
  if (at != kNone && query < at) return shown + "***";
  if (at != kNone) shown += "***";
  shown += url.substr(0, query).substr(at == kNone ? 0 : at);
  if (query != kNone) shown += fmt::format("{}***", url[query]);
  return shown;
}

std::string quote_redacted(std::string_view text) {
  return looks_like_url(text) ? quote(redact_url(text)) : quote(text);
}

Result<void> check_image_url(std::string_view url) {
  if (url.size() > kMaxUrlBytes)
    return fail(ErrorCode::kInvalid, "url: it is past the limit of {} bytes", kMaxUrlBytes);
  const std::string lower = to_lower(url);
  if ((lower.starts_with("http://") || lower.starts_with("https://")) && printable(url) == url &&
      !is_retired_url(url))
    return {};
  return fail(ErrorCode::kInvalid, "url: {} is not an http or https URL", quote(redact_url(url)));
}

std::string retired_url(std::string_view url) {
  std::string shown = redact_url(url);
  return shown == url ? shown : fmt::format("{}{}{}", shown, kDigestMark, digest_of(url));
}

bool is_retired_url(std::string_view url) {
  return url.size() > kDigestDigits && url.substr(0, url.size() - kDigestDigits).ends_with(kDigestMark);
}

bool is_same_resource(std::string_view left, std::string_view right) {
  return digest_of(left) == digest_of(right);
}

}  // namespace drover
