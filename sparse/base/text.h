#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "sparse/base/result.h"

namespace drover {

std::string_view trim(std::string_view text);
std::string to_lower(std::string_view text);

// Decimal digits and nothing else.
std::optional<std::uint64_t> parse_unsigned(std::string_view text);

// true or false, in any letter case.
Result<bool> parse_boolean(std::string_view text);

bool is_utf8(std::string_view text);

// Escapes control characters and broken UTF-8, so that outside text cannot forge a line or steer a terminal.
std::string printable(std::string_view text);

// Outside text for a message: printable, in quotes, and cut short if long.
std::string quote(std::string_view text);

// A text file's content as UTF-8 without a byte-order mark. Editors also save UTF-16 and UTF-32.
Result<std::string> decode_text_file(std::string content);

}  // namespace drover
