// Saving, restoring and moving the manager's records.

#include "manager/app/commands.h"
#include "manager/app/saved_records.h"
#include "manager/store/open_store.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

struct StoreFlags {
  std::string file;
  std::string from;
  std::string to;
  std::string tls_folder;
};

void print_outcome(const Session& session, const RecordCopy& records, const char* done,
                   const std::string& where) {
  // The format's own key is no record.
  const std::size_t count = records.size() - 1;
  session.prints_json() ? print_to(stdout, "{{\"records\": {}}}\n", count)
                        : print_to(stdout, "{} {} records {}\n", done, count, where);
}

Result<void> save(const Session& session, const StoreFlags& flags, const ManagerClient& manager) {
  const auto copy = TRY(manager.get<v1::StoreCopy>("/v1/store"));
  const RecordCopy records{copy.records().begin(), copy.records().end()};
  TRY(write_saved_records(flags.file, records));
  print_outcome(session, records, "saved", "in " + flags.file);
  return {};
}

Result<void> restore(const Session& session, const StoreFlags& flags) {
  const RecordCopy records = TRY(read_saved_records(flags.file));
  TRY(restore_records(records, *TRY(open_store(flags.to, flags.tls_folder).while_doing("--store"))));
  print_outcome(session, records, "restored", "from " + flags.file);
  return {};
}

Result<void> move(const StoreFlags& flags) {
  const auto from = TRY(open_store(flags.from, flags.tls_folder).while_doing("--from"));
  const auto to = TRY(open_store(flags.to, flags.tls_folder).while_doing("--to"));
  print_to(stdout, "moved {} records\n", TRY(move_records(*from, *to)));
  return {};
}

}  // namespace

void declare_store_commands(const Command& root, const Session& session) {
  const auto flags = std::make_shared<StoreFlags>();
  const Command store = root.subcommand("store", "Save, restore and move the manager's records");

  Command command = store.subcommand("save", "Save a running manager's records in a file");
  command.text("FILE", "", flags->file, "An earlier save there is replaced").required();
  command.examples({"drover store save records.json"});
  command.runs(session.action(
      [session, flags](const ManagerClient& manager) { return save(session, *flags, manager); }));

  command = store.subcommand("restore", "Put saved records into an empty store, on which no manager runs");
  command.text("FILE", "", flags->file, "From `store save`").required();
  command.text("--store", "STORE", flags->to, kStoreForms).required();
  command.text("--store-tls-dir", "DIR", flags->tls_folder, kStoreTlsHelp);
  command.examples({"drover store restore records.json --store sqlite:data/manager.db"});
  command.runs([session, flags](const std::stop_token& /*stop*/) { return restore(session, *flags); });

  command = store.subcommand("move", "Move a store's records into an empty one, while no manager runs");
  command.text("--from", "STORE", flags->from, "No manager starts on it afterwards").required();
  command.text("--to", "STORE", flags->to, kStoreForms).required();
  command.text("--store-tls-dir", "DIR", flags->tls_folder, kStoreTlsHelp);
  command.examples(
      {"drover store move --from sqlite:data/manager.db --to etcd://etcd-1:2379,etcd-2:2379,etcd-3:2379"});
  command.runs([flags](const std::stop_token& /*stop*/) { return move(*flags); });
}

}  // namespace drover
