// What is done once, before the daemons start.

#include "manager/app/certificates.h"
#include "manager/app/commands.h"
#include "manager/model/store_move.h"
#include "manager/store/open_store.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

constexpr std::uint64_t kMostDays = 3650;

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
  command.count("--days", order->days, kMostDays, "How long they hold");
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

void declare_store(const Command& root) {
  struct Flags {
    std::string from;
    std::string to;
    std::string tls_folder;
  };
  const auto flags = std::make_shared<Flags>();
  const Command command = root.subcommand("store", "Work on the manager's store while no manager runs")
                              .subcommand("move", "Move a store's records into an empty one");
  command.text("--from", "STORE", flags->from, "No manager starts on it afterwards").required();
  command.text("--to", "STORE", flags->to, kStoreForms).required();
  command.text("--store-tls-dir", "DIR", flags->tls_folder, kStoreTlsHelp);
  command.examples(
      {"drover store move --from sqlite:data/manager.db --to etcd://etcd-1:2379,etcd-2:2379,etcd-3:2379"});
  command.runs([flags](const std::stop_token& /*stop*/) -> Result<void> {
    const auto from = TRY(open_store(flags->from, flags->tls_folder).while_doing("--from"));
    const auto to = TRY(open_store(flags->to, flags->tls_folder).while_doing("--to"));
    print_to(stdout, "moved {} records\n", TRY(move_records(*from, *to)));
    return {};
  });
}

}  // namespace

void declare_setup_commands(const Command& root) {
  declare_certs(root);
  declare_store(root);
}

}  // namespace drover
