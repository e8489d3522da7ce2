#include <nlohmann/json.hpp>

#include <filesystem>

#include "manager/app/commands.h"
#include "manager/app/daemons.h"
#include "manager/doctor/checks.h"
#include "sparse/base/text.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

constexpr const char* kPackagedDataDirectory = "/var/lib/drover";
constexpr std::array kLevelNames{"ok", "warning", "failure"};

struct DoctorFlags {
  AgentOptions agent;
  std::vector<HostPort> listen;
};

Findings examine(DoctorFlags flags) {
  std::error_code ignored;
  if (flags.agent.data_directory.empty())
    flags.agent.data_directory =
        std::filesystem::exists(kPackagedDataDirectory, ignored) ? kPackagedDataDirectory : ".";
  if (flags.listen.empty()) flags.listen = {ManagerOptions{}.listen, AgentDaemonOptions{}.listen};
  const char* tls = std::getenv(kTlsFolderVariable);
  Findings findings;
  for (const Findings& some : {check_disk(flags.agent.data_directory), check_host(),
                               check_ports(flags.listen, flags.agent.first_port, flags.agent.last_port),
                               check_certificates(tls == nullptr ? "" : tls, flags.listen)})
    findings.insert(findings.end(), some.begin(), some.end());
  return findings;
}

Result<void> report(const Session& session, const Findings& findings) {
  std::string text;
  auto json = nlohmann::ordered_json::array();
  for (const auto& [check, level, message, mend] : findings) {
    const char* level_name = kLevelNames[static_cast<std::size_t>(level)];
    text += fmt::format("{:<9}{:<16}{}\n", level_name, check, printable(message));
    if (!mend.empty()) text += fmt::format("{:<25}To mend it: {}\n", "", mend);
    json.push_back(
        {{"check", check}, {"level", level_name}, {"message", printable(message)}, {"mend", mend}});
  }
  print_to(stdout, "{}", session.prints_json() ? json.dump(1) + "\n" : text);
  const auto failures = std::ranges::count(findings, Finding::Level::kFailure, &Finding::level);
  if (failures == 0) return {};
  std::fflush(stdout);
  return fail(ErrorCode::kRefused, "{} {} failed", failures, failures == 1 ? "check has" : "checks have");
}

}  // namespace

void declare_doctor(const Command& root, const Session& session) {
  const auto flags = std::make_shared<DoctorFlags>();
  const Command command =
      root.subcommand("doctor", "Check that this machine is fit to be a node, and say what to mend");
  command.text("--data-dir", "DIR", flags->agent.data_directory,
               "The node's folder (default: /var/lib/drover if it exists, or else this one)");
  const auto add_address = [flags](const std::string& text) -> Result<void> {
    flags->listen.push_back(TRY(parse_host_port(text)));
    return {};
  };
  command.values("--listen", "HOST:PORT", add_address,
                 "Where a daemon is to listen; may be repeated (default: the manager's and the agent's)");
  add_port_range(command, flags->agent);
  command.examples(
      {"drover doctor --data-dir data", "drover doctor --listen 192.0.2.1:9600 --tls-dir certs/node"});
  command.runs([session, flags](const std::stop_token& /*stop*/) { return report(session, examine(*flags)); },
               /*sets_up_tls_itself=*/true);
}

}  // namespace drover
