#pragma once

#include <array>
#include <map>
#include <mutex>

#include "manager/messages/words.h"
#include "manager/model/change_events.h"
#include "proto/replica.pb.h"
#include "sparse/base/time.h"

namespace drover {

inline constexpr std::array kTransferKinds{word::kClone, word::kRestore, word::kRebuild, word::kFlatten,
                                           word::kBackup};
inline constexpr std::array<double, 10> kDurationBounds{0.25, 1, 4, 15, 60, 240, 900, 3600, 14400, 57600};

// What has been counted while this manager led.
struct Readings {
  struct Attempts {
    std::uint64_t failures = 0;
    // Of those that completed. The last is for what is past every bound.
    std::array<std::uint64_t, kDurationBounds.size() + 1> durations{};
    double seconds = 0;
  };

  // These two by volume id.
  std::map<std::string, v1::Counters> volumes;
  std::map<std::string, std::uint64_t> controller_failures;
  // These two by kind of transfer.
  std::map<std::string, v1::TransferCounters> transfers;
  std::map<std::string, Attempts> attempts;
};

// Adds up the counters of processes that come and go, so that the sums only rise. Safe from any thread.
class Meter {
 public:
  // What a process has counted before now is not taken, as another leader may have shown it.
  void begin_term();
  void note_counters(const std::string& volume_id,
                     const google::protobuf::RepeatedPtrField<v1::Counters>& processes);
  // `id` is that of the volume or the backup.
  void note_events(const std::string& id, const std::vector<ChangeEvent>& change_events);
  void forget(const std::string& id);

  Readings read();

 private:
  struct Process {
    v1::Counters counters;
    Clock::time_point seen_at;
  };
  struct Subject {
    std::map<std::string, Process> processes;
    // What started before this and is not among the processes may have been counted.
    Clock::time_point forgotten_until;
    std::map<std::string, Clock::time_point> begun;  // By kind of transfer.
  };

  void add_growth(const std::string& volume_id, const v1::Counters& before, const v1::Counters& after);

  std::mutex mutex_;
  Clock::time_point term_began_ = Clock::now();
  std::map<std::string, Subject> subjects_;
  Readings readings_;
};

}  // namespace drover
