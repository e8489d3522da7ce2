#include "sparse/cli/command.h"

#include <CLI/CLI.hpp>

#include <cstdio>
#include <sstream>

#include "sparse/base/log.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/cli/outline.h"
#include "sparse/cli/signals.h"
#include "sparse/cli/spelling.h"
#include "sparse/cli/terminal.h"
#include "sparse/net/tls.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {
namespace {

constexpr int kFailure = 1;
constexpr int kBadUsage = 2;
constexpr std::uint64_t kMaxSeconds = 86400;

void parse_or_throw(const std::string& name, const Command::Parser& parse, const std::string& text) {
  if (const auto parsed = parse(text); !parsed) throw CLI::ValidationError{name, parsed.error().message()};
}

std::string_view without_ending(std::string_view text, std::string_view ending) {
  text = trim(text);
  return to_lower(text).ends_with(ending) ? text.substr(0, text.size() - ending.size()) : text;
}

const CLI::App& deepest_command(const CLI::App& app) {
  const auto chosen = app.get_subcommands();
  return chosen.empty() ? app : deepest_command(*chosen.front());
}

std::string full_name(const CLI::App& app) {
  return app.get_parent() == nullptr ? app.get_name() : full_name(*app.get_parent()) + " " + app.get_name();
}

int report_bad_usage(const CLI::App& app, std::string_view message) {
  print_to(stderr, "{}: {}\nRun '{} --help' for usage.\n", app.get_name(), printable(message),
           full_name(deepest_command(app)));
  return kBadUsage;
}

// What follows the first such word is mostly misread because of it.
std::string complaint_about(const std::string& word, const CLI::App& command) {
  std::vector<std::string> known;
  for (const CLI::App* each : command.get_subcommands({})) known.push_back(each->get_name());
  for (const CLI::App* level = &command; level != nullptr; level = level->get_parent()) {
    for (const CLI::Option* option : level->get_options()) {
      for (const std::string& name : option->get_lnames()) known.push_back("--" + name);
    }
  }
  // A URL may hold a password or a signature.
  const bool may_hold_secret =
      word.find("://") != std::string::npos && word.find_first_of("@?") != std::string::npos;
  const std::string complaint = (may_hold_secret ? "a URL" : quote(word)) + " was not expected";
  if (const auto meant = likely_meant(word.substr(0, word.find('=')), known); meant && *meant != word)
    return fmt::format("{}; did you mean {}?", complaint, *meant);
  const bool may_be_a_values_end = !word.starts_with('-') && command.get_subcommands({}).empty();
  return complaint + (may_be_a_values_end ? "; a value with a space in it needs quotes" : "");
}

Outline outline_of(const CLI::App& app) {
  Outline outline{app.get_aliases(), app.get_description()};
  outline.names.insert(outline.names.begin(), app.get_name());
  std::istringstream footer{app.get_footer()};
  for (std::string line; std::getline(footer, line);) {
    if (line.starts_with(' ')) outline.examples.emplace_back(trim(line));
  }
  for (const CLI::Option* option : app.get_options()) {
    if (option == app.get_help_ptr() && app.get_parent() != nullptr) continue;
    Outline::Argument argument{{},
                               option->get_expected_min() == 0 ? "" : option->get_type_name(),
                               option->get_description(),
                               option->get_required()};
    for (const std::string& name : option->get_snames()) argument.names.push_back("-" + name);
    for (const std::string& name : option->get_lnames()) argument.names.push_back("--" + name);
    if (argument.names.empty()) argument.names.push_back(option->get_name());
    outline.arguments.push_back(std::move(argument));
  }
  for (const CLI::App* command : app.get_subcommands({})) outline.commands.push_back(outline_of(*command));
  return outline;
}

// Returns whether the words ask for that.
bool describe_self(const CLI::App& app, const std::vector<std::string>& words) {
  if (words.empty()) return false;
  if (words.front() == "--roff") {
    print_to(stdout, "{}", manual_page(outline_of(app), DROVER_VERSION));
    return true;
  }
  if (words.front() != "--complete") return false;
  for (const std::string& word : completions(outline_of(app), std::span{words}.subspan(1)))
    print_to(stdout, "{}\n", word);
  return true;
}

// The flags set the same variables, so that child processes inherit them.
Result<void> follow_environment(const Choice& choice) {
  if (const char* format = std::getenv(kLogFormatVariable); format != nullptr && *format != 0)
    set_log_format(TRY(parse_log_format(format).while_doing(kLogFormatVariable)));
  const char* folder = std::getenv(kTlsFolderVariable);
  return folder == nullptr || *folder == 0 || choice.sets_up_tls_itself ? Result<void>{} : use_tls(folder);
}

}  // namespace

Argument Argument::required() const { return Argument{option_->required()}; }
Argument Argument::excludes(Argument other) const { return Argument{option_->excludes(other.option_)}; }

Command Command::subcommand(const std::string& name, const std::string& summary) const {
  app_->require_subcommand(0, 1);
  CLI::App* added = app_->add_subcommand(name, summary)->fallthrough()->footer("");
  return {added, chosen_};
}

void Command::alias(const std::string& name) const { app_->alias(name); }

void Command::examples(const std::vector<std::string>& lines) const {
  std::string footer = "Examples:";
  for (const std::string& line : lines) footer += "\n  " + line;
  app_->footer(footer);
}

void Command::runs(Action action, bool sets_up_tls_itself) const {
  app_->final_callback(
      [app = app_, chosen = chosen_, choice = Choice{std::move(action), sets_up_tls_itself}] {
        if (app->get_subcommands().empty()) *chosen = choice;
      });
}

Argument Command::value(const std::string& name, const std::string& type, Parser parse,
                        const std::string& help) const {
  const auto on_value = [name, parse = std::move(parse)](const std::string& text) {
    parse_or_throw(name, parse, text);
  };
  return Argument{app_->add_option_function<std::string>(name, on_value, help)->type_name(type)};
}

Argument Command::values(const std::string& name, const std::string& type, Parser parse,
                         const std::string& help) const {
  const auto on_values = [name, parse = std::move(parse)](const CLI::results_t& texts) {
    for (const std::string& text : texts) parse_or_throw(name, parse, text);
    return true;
  };
  CLI::Option* option = app_->add_option(name, CLI::callback_t{on_values}, help)->type_name(type);
  if (option->get_positional()) option->expected(1, -1)->allow_extra_args();
  return Argument{option->multi_option_policy(CLI::MultiOptionPolicy::TakeAll)};
}

Argument Command::flag(const std::string& name, bool& target, const std::string& help) const {
  return Argument{app_->add_flag(name, target, help)};
}

Argument Command::text(const std::string& name, const std::string& type, std::string& target,
                       const std::string& help) const {
  const auto parse = [&target](const std::string& text) -> Result<void> {
    if (text.empty()) return fail(ErrorCode::kInvalid, "it may not be empty");
    target = text;
    return {};
  };
  return value(name, type, parse, help);
}

Argument Command::size(const std::string& name, std::uint64_t& target, const std::string& help) const {
  const auto parse = [&target](const std::string& text) -> Result<void> {
    target = TRY(parse_size(text));
    if (target == 0) return fail(ErrorCode::kInvalid, "the size may not be zero");
    return {};
  };
  return value(name, "SIZE", parse, help);
}

Argument Command::count(const std::string& name, std::uint64_t& target, std::uint64_t most,
                        const std::string& help) const {
  const auto parse = [&target, most](const std::string& text) -> Result<void> {
    target = parse_unsigned(trim(text)).value_or(0);
    if (target > 0 && target <= most) return {};
    return fail(ErrorCode::kInvalid, "{} is not a number from 1 to {}", quote(text), most);
  };
  return value(name, "N", parse, target == 0 ? help : fmt::format("{} (default {})", help, target));
}

Argument Command::seconds(const std::string& name, Duration& target, const std::string& help) const {
  const auto parse = [&target](std::string_view text) -> Result<void> {
    const auto count = parse_unsigned(without_ending(text, "s"));
    if (!count || *count == 0 || *count > kMaxSeconds) {
      return fail(ErrorCode::kInvalid, "{} is not a number of seconds from 1 to {}", quote(text),
                  kMaxSeconds);
    }
    target = std::chrono::seconds{*count};
    return {};
  };
  return value(name, "SECONDS", parse, fmt::format("{} (default {:g})", help, to_seconds(target)));
}

Argument Command::address(const std::string& name, HostPort& target, const std::string& help) const {
  const auto parse = [&target](const std::string& text) -> Result<void> {
    target = TRY(parse_host_port(text));
    return {};
  };
  return value(name, "HOST:PORT", parse,
               target.port == 0 ? help : fmt::format("{} (default {})", help, target.text()));
}

Argument Command::rate(std::uint64_t& target) const {
  const auto parse = [&target](std::string_view text) -> Result<void> {
    target = TRY(parse_size(without_ending(text, "/s")));
    return check_rate(target);
  };
  return value("--rate", "SIZE", parse, "Send at most this much data a second, counted before compression");
}

Argument Command::insecure(bool& target) const {
  return flag("--insecure", target, "Allow an address other than loopback, though traffic is not encrypted");
}

Program::Program(const std::string& name, const std::string& summary)
    : app_{std::make_unique<CLI::App>(summary, name)} {
  app_->set_version_flag("--version", name + " " DROVER_VERSION);
  const auto set_folder = [](const std::string& folder) -> Result<void> {
    if (folder.empty()) return fail(ErrorCode::kInvalid, "it may not be empty");
    ::setenv(kTlsFolderVariable, folder.c_str(), 1);
    return {};
  };
  root().value("--tls-dir", "DIR", set_folder,
               "Speak mutual TLS, with the ca.crt, tls.crt and tls.key there (default $DROVER_TLS_DIR)");
  const auto set_format = [](const std::string& format) -> Result<void> {
    TRY(parse_log_format(format));
    ::setenv(kLogFormatVariable, format.c_str(), 1);
    return {};
  };
  root().value("--log-format", "text|json", set_format,
               "Of the lines on stderr (default $DROVER_LOG_FORMAT, or text)");
}

Program::~Program() = default;

int Program::run(int argc, char** argv) {
  if (describe_self(*app_, {argv + std::min(argc, 1), argv + argc})) return 0;
  try {
    app_->parse(argc, argv);
  } catch (const CLI::Success& request) {
    return app_->exit(request);
  } catch (const CLI::ExtrasError& error) {
    const std::vector<std::string> extras = app_->remaining(true);
    return report_bad_usage(
        *app_, extras.empty() ? error.what() : complaint_about(extras.front(), deepest_command(*app_)));
  } catch (const CLI::ParseError& error) {
    return report_bad_usage(*app_, error.what());
  }
  if (!chosen_.action) return report_bad_usage(*app_, "a command is required");

  set_log_subject_of_process({.job = deepest_command(*app_).get_name()});
  Result<void> outcome = follow_environment(chosen_);
  const ProcessSignals signals;
  if (outcome) outcome = chosen_.action(signals.stop_token());
  if (outcome && (std::fflush(stdout) != 0 || std::ferror(stdout) != 0))
    outcome = fail_errno(errno, "write the result");
  if (outcome) return 0;
  if (log_format() == LogFormat::kJson) {
    log_line(LogLevel::kError, outcome.error().message());
  } else {
    print_to(stderr, "{}: {}\n", app_->get_name(), printable(outcome.error().message()));
  }
  return outcome.error().code() == ErrorCode::kInvalid ? kBadUsage : kFailure;
}

}  // namespace drover
