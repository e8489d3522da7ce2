#include "sparse/cli/command.h"

#include <CLI/CLI.hpp>

#include <cstdio>

#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/cli/signals.h"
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

const CLI::App& deepest_command(const CLI::App& app) {
  const auto chosen = app.get_subcommands();
  return chosen.empty() ? app : deepest_command(*chosen.front());
}

std::string full_name(const CLI::App& app) {
  return app.get_parent() == nullptr ? app.get_name() : full_name(*app.get_parent()) + " " + app.get_name();
}

int report_bad_usage(const CLI::App& app, std::string_view message) {
  fmt::print(stderr, "{}: {}\nRun '{} --help' for usage.\n", app.get_name(), printable(message),
             full_name(deepest_command(app)));
  return kBadUsage;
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

void Command::runs(Action action) const {
  app_->final_callback([app = app_, chosen = chosen_, action = std::move(action)] {
    if (app->get_subcommands().empty()) *chosen = action;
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
    const auto count = parse_unsigned(text.ends_with('s') ? text.substr(0, text.size() - 1) : text);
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
    target = TRY(parse_size(text.ends_with("/s") ? text.substr(0, text.size() - 2) : text));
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
}

Program::~Program() = default;

int Program::run(int argc, char** argv) {
  try {
    app_->parse(argc, argv);
  } catch (const CLI::Success& request) {
    return app_->exit(request);
  } catch (const CLI::ParseError& error) {
    return report_bad_usage(*app_, error.what());
  }
  if (!chosen_) return report_bad_usage(*app_, "a command is required");

  const char* folder = std::getenv(kTlsFolderVariable);
  Result<void> outcome = folder == nullptr || *folder == 0 ? Result<void>{} : use_tls(folder);
  const ProcessSignals signals;
  if (outcome) outcome = chosen_(signals.stop_token());
  if (outcome && std::fflush(stdout) != 0) outcome = fail_errno(errno, "write the result");
  if (outcome) return 0;
  fmt::print(stderr, "{}: {}\n", app_->get_name(), printable(outcome.error().message()));
  return outcome.error().code() == ErrorCode::kInvalid ? kBadUsage : kFailure;
}

}  // namespace drover
