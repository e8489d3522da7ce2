#include "sparse/base/text.h"

#include <iconv.h>

#include <algorithm>
#include <charconv>

namespace drover {
namespace {

using namespace std::string_view_literals;

constexpr std::size_t kMaxQuotedBytes = 200;

std::optional<std::string> convert(std::string input, const char* from, const char* to) {
  iconv_t converter = ::iconv_open(to, from);
  if (reinterpret_cast<std::intptr_t>(converter) == -1) return std::nullopt;
  std::string output(4 * input.size() + 4, '\0');
  char* in = input.data();
  char* out = output.data();
  std::size_t in_left = input.size();
  std::size_t out_left = output.size();
  ::iconv(converter, &in, &in_left, &out, &out_left);
  ::iconv_close(converter);
  if (in_left != 0) return std::nullopt;
  output.resize(output.size() - out_left);
  return output;
}

// Without a mark, the zero half of an ASCII first character gives UTF-16 away.
const char* wide_encoding_of(std::string_view content) {
  if (content.starts_with("\xff\xfe\0\0"sv) || content.starts_with("\0\0\xfe\xff"sv)) return "UTF-32";
  if (content.starts_with("\xff\xfe") || content.starts_with("\xfe\xff")) return "UTF-16";
  if (content.size() < 2 || (content[0] == '\0') == (content[1] == '\0')) return nullptr;
  return content[0] == '\0' ? "UTF-16BE" : "UTF-16LE";
}

}  // namespace

std::string_view trim(std::string_view text) {
  constexpr std::string_view kSpace = " \t\r\n\v\f";
  text.remove_prefix(std::min(text.find_first_not_of(kSpace), text.size()));
  return text.substr(0, text.find_last_not_of(kSpace) + 1);
}

std::string to_lower(std::string_view text) {
  std::string lower{text};
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

std::optional<std::uint64_t> parse_unsigned(std::string_view text) {
  std::uint64_t value = 0;
  const auto [stopped_at, error] = std::from_chars(text.begin(), text.end(), value);
  if (error != std::errc{} || stopped_at != text.end()) return std::nullopt;
  return value;
}

Result<bool> parse_boolean(std::string_view text) {
  const std::string word = to_lower(trim(text));
  if (word == "true" || word == "false") return word == "true";
  return fail(ErrorCode::kInvalid, "{} is not true or false", quote(text));
}

bool is_utf8(std::string_view text) {
  return std::ranges::all_of(text, [](unsigned char letter) { return letter < 0x80; }) ||
         convert(std::string{text}, "UTF-8", "UTF-16LE").has_value();
}

std::string printable(std::string_view text) {
  const bool keep_non_ascii = is_utf8(text);
  std::string escaped;
  for (const char letter : text) {
    const auto code = static_cast<unsigned char>(letter);
    if (code < 0x20 || code == 0x7f || (code > 0x7f && !keep_non_ascii)) {
      escaped += fmt::format("\\x{:02x}", code);
    } else {
      escaped += letter;
    }
  }
  return escaped;
}

std::string quote(std::string_view text) {
  return fmt::format("\"{}{}\"", printable(text.substr(0, kMaxQuotedBytes)),
                     text.size() > kMaxQuotedBytes ? "..." : "");
}

Result<std::string> decode_text_file(std::string content) {
  if (const char* encoding = wide_encoding_of(content)) {
    auto converted = convert(std::move(content), encoding, "UTF-8");
    if (!converted) return fail(ErrorCode::kInvalid, "it looks like {} text, but is not", encoding);
    content = std::move(*converted);
  }
  constexpr std::string_view kMark = "\xef\xbb\xbf";
  while (content.starts_with(kMark)) content.erase(0, kMark.size());
  return content;
}

}  // namespace drover
