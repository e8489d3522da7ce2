#pragma once

#include <fmt/format.h>

#include <cstdio>
#include <string>
#include <tuple>
#include <utility>

namespace drover {

// fmt::print throws at a full disk or a closed pipe. This leaves that in the stream's error flag.
template <typename... Arguments>
void print_to(std::FILE* stream, fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  const std::string text = fmt::format(format, std::forward<Arguments>(arguments)...);
  std::ignore = std::fwrite(text.data(), 1, text.size(), stream);
}

}  // namespace drover
