#include "manager/model/backups.h"

#include "engine/backup/target.h"
#include "manager/model/json.h"
#include "manager/model/names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

Result<BackupTarget> parse(const v1::BackupTarget& record) {
  BackupTarget target = TRY(parse_backup_target(record.url()).while_doing("url"));
  for (const auto& [given, field] :
       {std::pair{&record.endpoint(), &target.endpoint}, std::pair{&record.addressing(), &target.addressing},
        std::pair{&record.ca_file(), &target.ca_file},
        std::pair{&record.secret_file(), &target.secret_file}}) {
    if (!given->empty()) *field = *given;
  }
  TRY(check_options(target));
  return target;
}

void forget_progress(v1::Backup& backup) {
  backup.clear_reason();
  backup.clear_progress();
  backup.clear_bytes_done();
  backup.clear_bytes_total();
  backup.clear_read_bytes();
  backup.clear_uploaded_bytes();
  backup.mutable_task()->mutable_turn()->clear_since();
  backup.mutable_task()->clear_heard();
  backup.mutable_verification()->clear_progress();
  backup.mutable_verification()->clear_checked_chunks();
}

}  // namespace

std::string text_of(const v1::Backup& backup) {
  return DataSource{backup.volume(), "", backup.name()}.text();
}

bool is_at_rest(const v1::Backup& backup) {
  if (is_verifying(backup)) return false;
  if (backup.state() == word::kCancelled) return !backup.task().has_chunks();
  return backup.state() == word::kCompleted || backup.state() == word::kFailed;
}

void end_task(v1::Backup& backup, const std::string& state) {
  backup.set_state(state);
  backup.clear_error();
  backup.clear_reason();
  backup.mutable_task()->clear_turn();
  backup.mutable_task()->clear_setback();
  backup.mutable_task()->clear_healing();
  if (is_verifying(backup)) backup.clear_verification();
}

void end_verification(v1::Backup& backup, const std::string& error, WallTime now) {
  v1::Verification& verification = *backup.mutable_verification();
  verification.set_state(error.empty() ? word::kCompleted : word::kFailed);
  verification.set_error(printable(error));
  verification.set_progress(100);
  *verification.mutable_ended() = stamp_of(now);
  end_task(backup, backup.state());
}

bool differ_only_in_progress(v1::Backup left, v1::Backup right) {
  forget_progress(left);
  forget_progress(right);
  return are_equal(left, right);
}

bool is_backup_of(const v1::Backup& backup, const v1::Volume& volume) {
  // An orphan's name has only the first digits of its id.
  const bool was_orphaned = volume.has_adoption() && volume.adoption().directory().empty();
  const auto first_group = [](std::string_view id) { return id.substr(0, id.find('-')); };
  return (was_orphaned ? first_group(backup.volume_id()) == first_group(volume.id())
                       : backup.volume_id() == volume.id()) ||
         std::ranges::count(volume.bookkeeping().former_ids(), backup.volume_id()) > 0;
}

std::string snapshot_before_recovery(const std::string& volume_id) {
  return fmt::format("before-recovery-{:.8}", volume_id);
}

Result<void> check_has_target(const v1::BackupTarget& target) {
  if (!target.url().empty()) return {};
  return fail(ErrorCode::kRefused, "there is no backup target; set one with `drover backup target URL`");
}

Result<v1::BackupTarget> normalise(const v1::BackupTarget& target) {
  v1::BackupTarget usual;
  if (target.url().empty()) return usual;
  const BackupTarget parsed = TRY(parse(target));
  usual.set_url(parsed.url());
  usual.set_endpoint(parsed.endpoint);
  usual.set_addressing(parsed.addressing);
  usual.set_ca_file(parsed.ca_file);
  usual.set_secret_file(parsed.secret_file);
  return usual;
}

std::string text_of(const v1::BackupTarget& target) {
  const Result<BackupTarget> parsed = parse(target);
  return parsed ? parsed->text() : target.url();
}

v1::BackupAddress address_of(const v1::Backup& backup, const v1::BackupTarget& target) {
  v1::BackupAddress address;
  address.set_target(text_of(target));
  address.set_volume(backup.volume());
  address.set_name(backup.name());
  address.set_checksum(backup.checksum());
  return address;
}

}  // namespace drover
