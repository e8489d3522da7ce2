#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string_view>
#include <utility>

#include "sparse/base/result.h"

namespace drover {

enum class LogLevel : std::uint8_t { kInfo, kWarning };

// One line on stderr.
void log_line(LogLevel level, std::string_view line);

template <class... Args>
void log_info(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kInfo, fmt::format(format, std::forward<Args>(args)...));
}

template <class... Args>
void log_warning(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kWarning, fmt::format(format, std::forward<Args>(args)...));
}

// For steps whose failure costs no data, such as tidying up.
inline void log_if_failed(const Result<void>& result) {
  if (!result) log_line(LogLevel::kWarning, result.error().message());
}

}  // namespace drover
