#include "sparse/base/log.h"

#include <nlohmann/json.hpp>
#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <array>
#include <atomic>
#include <mutex>

#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::array kLevels{spdlog::level::info, spdlog::level::warn, spdlog::level::err};

struct ProcessLog {
  std::atomic<LogFormat> format = LogFormat::kText;
  std::mutex mutex;
  LogSubject subject;
};

// Never destroyed, since a library's threads may log while the process exits.
ProcessLog& process_log() {
  static auto* log = new ProcessLog;
  return *log;
}

constexpr TaskLocal<LogSubject, Inherited::kYes> kSubjectOfTask;

LogSubject completed_from(LogSubject subject, const LogSubject& outer) {
  if (subject.volume.empty()) subject.volume = outer.volume;
  if (subject.job.empty()) subject.job = outer.job;
  return subject;
}

spdlog::logger* make_logger(const char* pattern) {
  auto* logger = new spdlog::logger{"drover", std::make_shared<spdlog::sinks::stderr_sink_mt>()};
  logger->set_pattern(pattern, spdlog::pattern_time_type::utc);
  return logger;
}

std::string json_text(std::string_view text) { return nlohmann::json(printable(text)).dump(); }

std::string tag(std::string_view key, const std::string& value) {
  if (value.empty()) return "";
  const bool is_plain = value.find_first_of(" \"=") == std::string::npos;
  return fmt::format("{}={} ", key, is_plain ? printable(value) : json_text(value));
}

}  // namespace

Result<LogFormat> parse_log_format(std::string_view text) {
  const std::string word = to_lower(trim(text));
  if (word == "text") return LogFormat::kText;
  if (word == "json") return LogFormat::kJson;
  return fail(ErrorCode::kInvalid, "{} is not text or json", quote(text));
}

void set_log_format(LogFormat format) { process_log().format = format; }
LogFormat log_format() { return process_log().format; }

void set_log_subject_of_process(LogSubject subject) {
  const std::scoped_lock lock{process_log().mutex};
  process_log().subject = completed_from(std::move(subject), process_log().subject);
}

LogSubject log_subject_of_thread() {
  const LogSubject* subject = kSubjectOfTask.get();
  return subject == nullptr ? LogSubject{} : *subject;
}

LogScope::LogScope(LogSubject subject)
    : scope_{kSubjectOfTask,
             std::make_shared<LogSubject>(completed_from(std::move(subject), log_subject_of_thread()))} {}

LogScope::~LogScope() = default;

void log_line(LogLevel level, std::string_view line) {
  static spdlog::logger* as_text = make_logger("%Y-%m-%dT%H:%M:%S.%eZ %l %v");
  static spdlog::logger* as_json = make_logger(R"({"time":"%Y-%m-%dT%H:%M:%S.%eZ","level":"%l",%v})");
  std::unique_lock lock{process_log().mutex};
  const auto [volume, job] = completed_from(log_subject_of_thread(), process_log().subject);
  lock.unlock();
  const bool is_json = log_format() == LogFormat::kJson;
  const std::string text = is_json ? fmt::format(R"("volume":{},"job":{},"message":{})", json_text(volume),
                                                 json_text(job), json_text(line))
                                   : tag("volume", volume) + tag("job", job) + printable(line);
  const BlockingScope may_wait_for_disk;
  (is_json ? as_json : as_text)
      ->log(this_task().runtime().wall_time(), spdlog::source_loc{}, kLevels[static_cast<std::size_t>(level)],
            spdlog::string_view_t{text});
}

std::string log_line_of_process(const std::string& process, const std::string& line) {
  if (line.starts_with(R"({"time":)"))
    return fmt::format(R"({{"process":{},{})", json_text(process), line.substr(1));
  return process + ": " + line;
}

std::optional<std::string> failure_in_log_line(std::string_view program, const std::string& line) {
  if (const std::string prefix = fmt::format("{}: ", program); line.starts_with(prefix))
    return printable(line.substr(prefix.size()));
  nlohmann::json fields = nlohmann::json::parse(line, nullptr, false);
  if (!fields.is_object() || fields["level"] != "error" || !fields["message"].is_string())
    return std::nullopt;
  return printable(fields["message"].get<std::string>());
}

}  // namespace drover
