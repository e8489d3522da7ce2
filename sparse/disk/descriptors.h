#pragma once

#include <string>
#include <string_view>

#include "sparse/base/fd.h"

// Staying clear of the process's limit of open files.
namespace drover {

// How many descriptors must stay free for connections and passing work. kFull is an eighth of the limit, but
// from 8 to 64.
enum class Headroom : std::uint8_t { kFull, kHalf };

// Fails with kRefused unless `count` more files can be opened beside the headroom. It opens none itself.
Result<void> check_descriptors_free(std::size_t count, Headroom headroom);

// From now on the process holds a few descriptors back for SpareDescriptors.
void keep_spare_descriptors();

// While it lives, its task's calls on real_file_system() use the spare descriptors if no others are left.
// For work that must not stop halfway, or that frees files.
class SpareDescriptors {
 public:
  // Holds `more` back as well, as far as they are free.
  explicit SpareDescriptors(std::size_t more = 0);
  SpareDescriptors(const SpareDescriptors&) = delete;
  SpareDescriptors& operator=(const SpareDescriptors&) = delete;
  ~SpareDescriptors();

 private:
  const std::size_t more_;
};

// As open(2) with O_CLOEXEC, and the spares of this task. An error reads "ACTION PATH: REASON", and is
// kRefused at a limit of open files, since nothing is wrong with the disk then.
Result<Fd> open_with_spares(const std::string& path, int flags, std::string_view action);

}  // namespace drover
