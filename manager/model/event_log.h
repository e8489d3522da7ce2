#pragma once

#include "manager/model/records.h"

// A volume's event log holds its latest events. It is written in the same transactions as the changes.
namespace drover {

inline constexpr int kMaxEvents = 100;
// Routine events make room first, unless the log has more warnings than this.
inline constexpr int kProtectedWarnings = 60;
inline constexpr std::chrono::hours kDeletedLogLifetime{24};

struct NewEvent {
  std::string volume;
  record::EventLog::Entry event;
};

// Adds to `changes` what they mean for the event logs, and gives that.
std::vector<NewEvent> extend_event_logs(const Records& records, Changes& changes, WallTime now);

void log_events(const std::vector<NewEvent>& new_events);

}  // namespace drover
