#pragma once

#include <cstdint>
#include <mutex>
#include <string>

namespace drover {

// A file that only takes up space, and gives it back when the disk is full. So the writes that a delete needs
// still fit, whoever has filled the disk. Safe from any thread.
class Ballast {
 public:
  Ballast(std::string path, std::uint64_t bytes, std::uint64_t portions = 1)
      : path_{std::move(path)}, bytes_{bytes}, portions_{portions} {}

  // Makes the file if it is absent and there is ample room. It is no failure to do without.
  void refill();
  // Removes the file if less than its size is free.
  // Gives up one portion, and returns whether it has.
  bool release_if_full();

 private:
  const std::string path_;
  const std::uint64_t bytes_;
  const std::uint64_t portions_;
  std::mutex mutex_;
};

}  // namespace drover
