#include "manager/messages/backups.h"

#include "manager/messages/names.h"
#include "sparse/base/text.h"

namespace drover {

std::string text_of(const v1::Backup& backup) {
  return DataSource{backup.volume(), "", backup.name()}.text();
}

bool is_at_rest(const v1::Backup& backup) {
  if (is_verifying(backup)) return false;
  if (backup.state() == word::kCancelled) return !backup.task().has_chunks();
  return backup.state() == word::kCompleted || backup.state() == word::kFailed;
}

}  // namespace drover
