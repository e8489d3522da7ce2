#include "manager/model/backup_target.h"

#include "engine/backup/target.h"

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

}  // namespace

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

v1::BackupAddress address_of(const Backup& backup, const v1::BackupTarget& target) {
  v1::BackupAddress address;
  address.set_target(text_of(target));
  address.set_volume(backup.spec.volume());
  address.set_name(backup.name());
  address.set_checksum(backup.status.checksum());
  return address;
}

}  // namespace drover
