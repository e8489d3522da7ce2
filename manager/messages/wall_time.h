#pragma once

#include <google/protobuf/timestamp.pb.h>

#include <chrono>

namespace drover {

// Records hold the time of day, which outlasts a process.
using WallClock = std::chrono::system_clock;
using WallTime = WallClock::time_point;
using Stamp = google::protobuf::Timestamp;

inline WallTime time_of(const Stamp& stamp) {
  return WallTime{std::chrono::seconds{stamp.seconds()} + std::chrono::nanoseconds{stamp.nanos()}};
}

inline Stamp stamp_of(WallTime time) {
  const auto milliseconds = std::chrono::floor<std::chrono::milliseconds>(time.time_since_epoch()).count();
  Stamp stamp;
  stamp.set_seconds(milliseconds / 1000);
  stamp.set_nanos(static_cast<int>(milliseconds % 1000) * 1'000'000);
  return stamp;
}

}  // namespace drover
