#pragma once

#include <vector>

#include "manager/model/backup.h"

// What a change of a record means, in words. Events, logs and the metrics of transfers all come from here.
namespace drover {

struct ChangeEvent {
  // The last three are those of one attempt at a transfer.
  enum class Kind : std::uint8_t { kNote, kWarning, kControllerLost, kBegun, kCompleted, kFailed };

  Kind kind = Kind::kNote;
  std::string job;
  std::string message;

  bool is_warning() const {
    return kind == Kind::kWarning || kind == Kind::kControllerLost || kind == Kind::kFailed;
  }
};

// `before` is null for a record that is new.
std::vector<ChangeEvent> events_between(const Volume* before, const Volume& after);
std::vector<ChangeEvent> events_between(const Backup* before, const Backup& after);

}  // namespace drover
