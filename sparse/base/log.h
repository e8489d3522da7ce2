#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string_view>
#include <utility>

#include "sparse/base/result.h"
#include "sparse/base/task_local.h"

namespace drover {

// kError is for a program's last words.
enum class LogLevel : std::uint8_t { kInfo, kWarning, kError };
enum class LogFormat : std::uint8_t { kText, kJson };
inline constexpr const char* kLogFormatVariable = "DROVER_LOG_FORMAT";

Result<LogFormat> parse_log_format(std::string_view text);
void set_log_format(LogFormat format);
LogFormat log_format();

// What a line is about. A part that is empty is that of the enclosing scope, or of the process.
struct LogSubject {
  std::string volume;
  std::string job;
};
void set_log_subject_of_process(LogSubject subject);
// For handing on to a thread that is not started as a Task.
LogSubject log_subject_of_thread();

// While it lives, the lines of its task, and of the tasks that it starts, have this subject.
class LogScope {
 public:
  explicit LogScope(LogSubject subject);
  LogScope(const LogScope&) = delete;
  LogScope& operator=(const LogScope&) = delete;
  ~LogScope();

 private:
  const TaskLocal<LogSubject, Inherited::kYes>::Scope scope_;
};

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

// These two take a line of another process's log, in either format. The first adds whose it is.
std::string log_line_of_process(const std::string& process, const std::string& line);
// Why `program` has exited, if the line says so.
std::optional<std::string> failure_in_log_line(std::string_view program, const std::string& line);

}  // namespace drover
