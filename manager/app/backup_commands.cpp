#include <filesystem>

#include "manager/app/commands.h"
#include "manager/app/tables.h"
#include "manager/client/backup_waits.h"
#include "manager/messages/backups.h"
#include "manager/messages/names.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/cli/progress_bar.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

struct BackupFlags {
  std::string volume;
  std::string name;
  std::uint64_t rate = 0;
  bool wait = false;
  bool full = false;
  bool lazy = false;
  bool manual_flatten = false;
  bool unset = false;
  v1::BackupTarget target;
  v1::CreateBackupRequest creation;
};

using BackupHandler = Result<void> (*)(const Session&, BackupFlags&, const ManagerClient&);

// Shows each new note once.
class NoteDisplay {
 public:
  void show(const std::string& owner, const std::string& note, Progress progress) {
    if (!note.empty() && std::exchange(shown_, note) != note)
      print_to(stderr, "{}{}: {}\n", bar_.is_visible() ? "\x1b[K" : "", owner, printable(note));
    if (progress.total > 0) bar_.update(progress);
  }

 private:
  ProgressBar bar_;
  std::string shown_;
};

Result<void> target(const Session& session, BackupFlags& flags, const ManagerClient& manager) {
  const bool is_change = !flags.target.url().empty() || flags.unset;
  if (flags.target.url().empty() && flags.target.ByteSizeLong() > 0)
    return fail(ErrorCode::kInvalid, "these flags go with the target's URL");
  const std::string path = "/v1/backup-target";
  const auto now = TRY(is_change ? manager.post<v1::BackupTarget>(path, flags.target)
                                 : manager.get<v1::BackupTarget>(path));
  session.print(now, as_text(now));
  return {};
}

// What is written after it returns is not in the backup.
Result<void> create_backup(const Session& session, BackupFlags& flags, const ManagerClient& manager) {
  flags.creation.set_name(flags.name);
  flags.creation.set_full(flags.full);
  if (flags.rate != 0) flags.creation.set_rate(std::to_string(flags.rate));
  auto backup = TRY(manager.post<v1::Backup>(volume_path(flags.volume) + "/backups", flags.creation));
  if (backup.state() == word::kCompleted) {
    session.print(backup, text_of(backup) + " already exists");
    return {};
  }
  const auto show = [display = std::make_shared<NoteDisplay>()](const v1::Backup& now) {
    display->show(now.name(), now.queued() ? now.reason() : now.error(),
                  {now.bytes_done(), now.bytes_total()});
  };
  backup = TRY(flags.wait ? await_backup(manager, backup, show) : await_backup_cut(manager, backup));
  session.print(backup, flags.wait ? fmt::format("created {}: {} of data, {} uploaded", text_of(backup),
                                                 format_size(backup.bytes_total()),
                                                 format_size(backup.uploaded_bytes()))
                                   : "creating " + text_of(backup));
  return {};
}

// The tasks are shown also while the target does not answer.
Result<void> list_backups(const Session& session, BackupFlags& flags, const ManagerClient& manager) {
  const auto backups = TRY(manager.get<v1::BackupList>(
      flags.volume.empty() ? "/v1/backups" : volume_path(flags.volume) + "/backups"));
  if (backups.error().empty() || !backups.items().empty()) session.print_list(backups, as_text(backups));
  return backups.error().empty() ? Result<void>{} : Error{ErrorCode::kIo, backups.error()};
}

Result<void> get(const Session& session, BackupFlags& flags, const ManagerClient& manager) {
  v1::BackupList one;
  *one.add_items() = TRY(manager.get<v1::Backup>(backup_path(flags.volume, flags.name)));
  session.print(one.items(0), as_text(one));
  return {};
}

Result<void> cancel(const Session& session, BackupFlags& flags, const ManagerClient& manager) {
  const std::string path = backup_path(flags.volume, flags.name);
  const Result<v1::Backup> before = manager.get<v1::Backup>(path, {{"cached", "true"}});
  const auto backup = TRY(manager.post<v1::Backup>(path + "/cancel", v1::Nothing{}));
  const bool was_verifying = before && is_verifying(*before) && !is_verifying(backup);
  if (flags.wait && backup.state() != word::kCompleted) TRY(await_backup_removed(manager, backup));
  session.print(backup,
                backup.state() == word::kCompleted
                    ? (was_verifying ? "cancelled the verification of " : "cancelled the recovery from ") +
                          text_of(backup)
                    : fmt::format("{} is {}", text_of(backup), backup.state()));
  return {};
}

Result<void> remove_backup(const Session& session, BackupFlags& flags, const ManagerClient& manager) {
  const std::string path = backup_path(flags.volume, flags.name);
  const Result<v1::Backup> backup = manager.get<v1::Backup>(path);
  TRY(manager.remove(path));
  std::string outcome = fmt::format("there is no bk://{}/{}", flags.volume, flags.name);
  if (backup) outcome = (flags.wait ? "deleted " : "deleting ") + text_of(*backup);
  if (backup && flags.wait) {
    if (const std::optional<v1::Backup> kept = TRY(await_backup_removed(manager, *backup)))
      outcome = fmt::format("{} goes once {} no longer reads from it", text_of(*kept), kept->restores(0));
  }
  session.print(v1::Nothing{}, outcome);
  return {};
}

// It always waits, so that its exit status is a verdict.
Result<void> verify(const Session& session, BackupFlags& flags, const ManagerClient& manager) {
  auto backup =
      TRY(manager.post<v1::Backup>(backup_path(flags.volume, flags.name) + "/verify", v1::Nothing{}));
  const auto show = [display = std::make_shared<NoteDisplay>()](const v1::Backup& now) {
    display->show(now.name(), now.reason(),
                  {now.bytes_total() / 100 * now.verification().progress(), now.bytes_total()});
  };
  backup = TRY(await_verification(manager, backup, show));
  const v1::Verification& found = backup.verification();
  const bool is_whole = found.state() == word::kCompleted;
  session.print(backup, fmt::format("{} is {}: {} chunks read, {} damaged, {} healed", text_of(backup),
                                    is_whole             ? "whole"
                                    : is_damaged(backup) ? "damaged"
                                                         : "not verified",
                                    found.checked_chunks(), found.damaged_chunks(), found.healed_chunks()));
  if (is_whole) return {};
  return fail(ErrorCode::kCorrupt, "the backup {} has failed its verification: {}", text_of(backup),
              found.error());
}

Result<void> recover(const Session& session, BackupFlags& flags, const ManagerClient& manager) {
  v1::RecoverRequest request;
  request.set_lazy(flags.lazy);
  request.set_manual_flatten(flags.manual_flatten);
  if (flags.rate != 0) request.set_rate(std::to_string(flags.rate));
  auto volume = TRY(manager.post<v1::Volume>(backup_path(flags.volume, flags.name) + "/recover", request));
  if (!volume.recovery().warning().empty())
    print_to(stderr, "warning: {}\n", printable(volume.recovery().warning()));
  const auto show = [display = std::make_shared<NoteDisplay>()](const v1::Volume& now) {
    display->show(now.name(), now.reason(), {now.size() / 100 * now.recovery().progress(), now.size()});
  };
  // A lazy one takes a moment.
  if (flags.wait || flags.lazy) volume = TRY(await_recovery(manager, volume, show));
  if (const std::string& kept = volume.recovery().predecessor_id(); !kept.empty()) {
    print_to(stderr, "{0}: until it is flattened, its earlier content stays in snap://{0}/{1}\n",
             volume.name(), snapshot_before_recovery(kept));
  }
  session.print(volume, fmt::format("{} {} from {}", flags.wait || flags.lazy ? "recovered" : "recovering",
                                    volume.name(), volume.recovery().backup()));
  return {};
}

void add_target_flags(const Command& command, BackupFlags& flags) {
  const auto as_text_field = [](std::string* field) {
    return [field](const std::string& text) -> Result<void> {
      *field = text;
      return is_utf8(text) && !text.empty() ? Result<void>{}
                                            : fail(ErrorCode::kInvalid, "it is empty, or not UTF-8");
    };
  };
  const auto as_path = [as_text_field](std::string* field) {
    return [store = as_text_field(field)](const std::string& text) {
      std::error_code ignored;
      return store(std::filesystem::absolute(text, ignored).string());
    };
  };
  v1::BackupTarget& target = flags.target;
  const Argument url =
      command.value("URL", "", as_text_field(target.mutable_url()), "s3://BUCKET@REGION/PATH or file:///DIR");
  command.value("--endpoint", "URL", as_text_field(target.mutable_endpoint()),
                "An S3 service other than Amazon's (default $AWS_ENDPOINT_URL of each daemon)");
  command.value("--addressing", "path|host", as_text_field(target.mutable_addressing()),
                "Where the bucket's name goes (default: path with an endpoint, host without)");
  command.value("--ca-file", "FILE", as_path(target.mutable_ca_file()),
                "Trust these certificates; on every machine");
  command.value("--secret-file", "FILE", as_path(target.mutable_secret_file()),
                "Holds the keys, on every machine (default: the AWS_* variables of each daemon)");
  command.flag("--unset", flags.unset, "Use no target; what it holds stays there").excludes(url);
}

}  // namespace

void declare_backup_commands(const Command& root, const Session& session) {
  const Command backup = root.subcommand("backup", "Keep snapshots in S3 or a folder, and recover from them");
  const auto flags = std::make_shared<BackupFlags>();
  const auto declare = [&](const std::string& name, const std::string& summary, BackupHandler handler) {
    const Command command = backup.subcommand(name, summary);
    command.runs(
        session.action([=](const ManagerClient& manager) { return handler(session, *flags, manager); }));
    if (name == "target" || name == "ls") return command;
    add_name(command, "VOLUME", flags->volume, "The volume").required();
    add_name(command, "NAME", flags->name, "The backup").required();
    if (name != "get") add_wait_flag(command, flags->wait);
    return command;
  };

  Command command = declare("target", "Set where backups are kept, or show it", target);
  add_target_flags(command, *flags);
  command.examples({"drover backup target file:///mnt/backups",
                    "drover backup target s3://backups@eu-west-1/drover --secret-file /etc/drover/s3.env"});

  command = declare("create", "Back a volume up; only what has changed is uploaded", create_backup);
  add_name(command, "--snapshot", *flags->creation.mutable_snapshot(),
           "This snapshot, not the volume as it is now");
  command.flag("--full", flags->full, "Read and upload everything, which mends damage that is not known yet");
  command.rate(flags->rate);
  add_labels(command, *flags->creation.mutable_labels());
  command.examples(
      {"drover backup create db monday --wait", "drover volume create old-db --from bk://db/monday"});

  command = declare("ls", "List the backups in the target, and those under way", list_backups);
  command.alias("list");
  add_name(command, "VOLUME", flags->volume, "Only this volume's; it need not exist any more");
  declare("get", "Describe a backup", get);
  declare("cancel",
          "Stop a backup and remove what it has uploaded; or stop its verification, or a recovery from it",
          cancel);
  declare("delete", "Delete a backup; its data stays while volumes read from it", remove_backup).alias("rm");

  command = declare(
      "verify", "Read a backup back and heal it from its volume; waits, and fails if damage remains", verify);
  command.examples({"drover backup verify db monday"});

  command = declare("recover", "Replace a detached volume's content with a backup's", recover);
  command.flag("--lazy", flags->lazy,
               "Switch at once; until flattened, read through to the target and keep the old content");
  command.flag("--manual-flatten", flags->manual_flatten,
               "With --lazy: fetch only what is read, until `volume flatten`");
  command.rate(flags->rate);
  command.examples({"drover backup recover db monday --wait"});
}

}  // namespace drover
