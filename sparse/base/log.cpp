#include "sparse/base/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include "sparse/base/text.h"

namespace drover {

void log_line(LogLevel level, std::string_view line) {
  static spdlog::logger logger = [] {
    spdlog::logger made{"drover", std::make_shared<spdlog::sinks::stderr_sink_mt>()};
    made.set_pattern("%Y-%m-%dT%H:%M:%S.%eZ %l %v", spdlog::pattern_time_type::utc);
    return made;
  }();
  const std::string text = printable(line);
  logger.log(level == LogLevel::kInfo ? spdlog::level::info : spdlog::level::warn,
             spdlog::string_view_t{text});
}

}  // namespace drover
