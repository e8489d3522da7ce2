#pragma once

#include <string>

#include "manager/messages/wall_time.h"
#include "manager/messages/words.h"
#include "proto/manager.pb.h"
#include "sparse/base/result.h"

// For clients: what the API's description of a backup says.

namespace drover {

// As bk://VOLUME/BACKUP.
std::string text_of(const v1::Backup& backup);

inline bool is_unfinished(const v1::Backup& backup) {
  return backup.state() == word::kPending || backup.state() == word::kInProgress;
}
inline bool is_verifying(const v1::Backup& backup) {
  return backup.verification().state() == word::kPending ||
         backup.verification().state() == word::kInProgress;
}
// Its latest verification has left damage.
inline bool is_damaged(const v1::Backup& backup) {
  return backup.verification().damaged_chunks() > backup.verification().healed_chunks();
}
// Its reconciler has nothing to do.
bool is_at_rest(const v1::Backup& backup);

}  // namespace drover
