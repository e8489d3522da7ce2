// What is done once, before the daemons start.

#include "manager/app/certificates.h"
#include "manager/app/commands.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

constexpr std::uint64_t kMaxDays = 3650;

void declare_certs(const Command& root) {
  const auto order = std::make_shared<CertificateOrder>();
  const Command command =
      root.subcommand("certs", "Make a cluster's authority and certificates, or renew them");
  command.text("DIR", "", order->folder, "Gets ca.key, and the folders node, admin and read-only").required();
  const auto add_host = [order](const std::string& host) -> Result<void> {
    order->hosts.push_back(host.starts_with("*.") ? "*." + TRY(make_host_port(host.substr(2), 1)).host
                                                  : TRY(make_host_port(host, 1)).host);
    return {};
  };
  command.values("--host", "NAME", add_host,
                 "A name or address by which curl or QEMU will call; may be repeated");
  command.count("--days", order->days, kMaxDays, "How long they hold");
  command.examples(
      {"drover certs certs --host manager.example.com", "drover --tls-dir certs/admin volume ls"});
  command.runs([order](const std::stop_token& /*stop*/) -> Result<void> {
    TRY(issue_certificates(*order));
    print_to(
        stdout,
        "give the daemons --tls-dir {0}/node, and people {0}/admin or {0}/read-only; keep {0}/ca.key off the "
        "nodes\n",
        order->folder);
    return {};
  });
}

}  // namespace

void declare_setup_commands(const Command& root) { declare_certs(root); }

}  // namespace drover
