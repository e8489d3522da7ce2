#pragma once

#include <string>

#include "sparse/base/time.h"
#include "sparse/transfer/progress.h"

namespace drover {

// Like "[=====>    ] 52%  1.0 GiB of 2 GiB  840.2 MiB/s  0:01 left".
std::string describe_progress(Progress progress, double bytes_per_second);

// Redraws one line on stderr, if that is a terminal, and wipes it when destroyed.
class ProgressBar {
 public:
  ProgressBar();
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar();

  bool is_visible() const { return visible_; }
  void update(Progress progress);
  ProgressHandler handler() {
    return [this](Progress progress) { update(progress); };
  }

 private:
  bool visible_;
  bool started_ = false;
  Clock::time_point drawn_at_;
  std::uint64_t drawn_done_ = 0;
  double rate_ = 0;
};

}  // namespace drover
