#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <vector>

#include "sparse/base/time.h"
#include "sparse/net/address.h"

namespace CLI {
class App;
class Option;
}  // namespace CLI

namespace drover {

// Its token is stopped by SIGTERM and SIGINT.
using Action = std::function<Result<void>(const std::stop_token&)>;

// What the command line has asked for.
struct Choice {
  Action action;
  bool sets_up_tls_itself = false;
};

class Argument {
 public:
  explicit Argument(CLI::Option* option) : option_{option} {}
  Argument required() const;
  Argument excludes(Argument other) const;

 private:
  CLI::Option* option_;
};

// A command or subcommand: a light handle over CLI11. A name without dashes is a positional argument.
// Targets must outlive Program::run().
class Command {
 public:
  using Parser = std::function<Result<void>(const std::string&)>;

  Command(CLI::App* app, Choice* chosen) : app_{app}, chosen_{chosen} {}

  // Flags of the enclosing commands work after this one too.
  Command subcommand(const std::string& name, const std::string& summary) const;
  void alias(const std::string& name) const;
  void examples(const std::vector<std::string>& lines) const;
  void runs(Action action, bool sets_up_tls_itself = false) const;

  // `parse` failing is bad usage.
  Argument value(const std::string& name, const std::string& type, Parser parse,
                 const std::string& help) const;
  // The same, but it may be given many times.
  Argument values(const std::string& name, const std::string& type, Parser parse,
                  const std::string& help) const;

  Argument flag(const std::string& name, bool& target, const std::string& help) const;
  Argument text(const std::string& name, const std::string& type, std::string& target,
                const std::string& help) const;
  Argument size(const std::string& name, std::uint64_t& target, const std::string& help) const;
  Argument count(const std::string& name, std::uint64_t& target, std::uint64_t most,
                 const std::string& help) const;
  Argument seconds(const std::string& name, Duration& target, const std::string& help) const;
  Argument address(const std::string& name, HostPort& target, const std::string& help) const;
  Argument rate(std::uint64_t& target) const;
  Argument insecure(bool& target) const;

 private:
  CLI::App* app_;
  Choice* chosen_;
};

class Program {
 public:
  Program(const std::string& name, const std::string& summary);
  ~Program();

  Command root() { return {app_.get(), &chosen_}; }

  // Returns the exit status: 0 for success, 2 for bad usage, 1 for any other failure. With --roff it prints
  // its manual page instead, and with --complete WORD... what the last word may become.
  int run(int argc, char** argv);

 private:
  std::unique_ptr<CLI::App> app_;
  Choice chosen_;
};

}  // namespace drover
