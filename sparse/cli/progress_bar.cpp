#include "sparse/cli/progress_bar.h"

#include <unistd.h>

#include <cstdio>
#include <tuple>

#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr int kBarWidth = 16;
constexpr Duration kRedrawInterval = std::chrono::milliseconds{200};
constexpr double kWeightOfLatestRate = 0.3;

// The cursor goes back to the start, so that a log line overwrites the bar.
void draw(const std::string& line) { std::ignore = std::fputs(("\x1b[K" + line + "\r").c_str(), stderr); }

std::string format_time_left(std::uint64_t seconds) {
  if (seconds < 3600) return fmt::format("{}:{:02}", seconds / 60, seconds % 60);
  return fmt::format("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
}

}  // namespace

std::string describe_progress(Progress progress, double bytes_per_second) {
  const std::uint64_t done = std::min(progress.done, progress.total);
  const std::string bar = std::string(progress.percent() * kBarWidth / 100, '=') + '>';
  std::string line = fmt::format("[{:<{}}] {:2}%  {} of {}", bar, kBarWidth, progress.percent(),
                                 format_size(done), format_size(progress.total));
  if (const auto rate = static_cast<std::uint64_t>(bytes_per_second); rate > 0) {
    line += fmt::format("  {}/s  {} left", format_size(rate),
                        format_time_left((progress.total - done + rate - 1) / rate));
  }
  return line;
}

ProgressBar::ProgressBar() : visible_{::isatty(STDERR_FILENO) == 1} {}

ProgressBar::~ProgressBar() {
  if (started_) draw("");
}

void ProgressBar::update(Progress progress) {
  const Clock::time_point now = Clock::now();
  if (!visible_ || (started_ && now - drawn_at_ < kRedrawInterval)) return;
  if (started_ && progress.done >= drawn_done_) {
    const double latest = static_cast<double>(progress.done - drawn_done_) / to_seconds(now - drawn_at_);
    rate_ = rate_ == 0 ? latest : rate_ + kWeightOfLatestRate * (latest - rate_);
  }
  started_ = true;
  drawn_at_ = now;
  drawn_done_ = progress.done;
  draw(describe_progress(progress, rate_));
}

}  // namespace drover
