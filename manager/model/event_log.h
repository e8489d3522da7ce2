#pragma once

#include "manager/model/records.h"

// A volume's story is its latest events. It is written in the same transactions as what it tells of.
namespace drover {

inline constexpr int kMaxEvents = 100;

struct NewEvent {
  std::string volume;
  v1::Event event;
};

// Adds to `changes` what they mean for the stories, and gives that.
std::vector<NewEvent> extend_stories(const Records& records, Changes& changes, WallTime now);

void log_news(const std::vector<NewEvent>& news);

}  // namespace drover
