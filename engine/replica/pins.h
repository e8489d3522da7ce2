#pragma once

#include <algorithm>
#include <chrono>
#include <map>
#include <memory>
#include <string>

namespace drover {

// How often work that waits for a pin looks again.
inline constexpr std::chrono::milliseconds kPinCheckInterval{50};

// Which layers are being read from outside the live chain. A pin lasts as long as the object that holds it.
class Pins {
 public:
  void add(const std::string& layer, const std::shared_ptr<const void>& holder) {
    forget_released();
    holders_.emplace(layer, holder);
  }

  bool is_pinned(const std::string& layer) {
    forget_released();
    return holders_.contains(layer);
  }

  void rename(const std::string& from, const std::string& to) {
    while (auto pin = holders_.extract(from)) holders_.emplace(to, pin.mapped());
  }

 private:
  void forget_released() {
    std::erase_if(holders_, [](const auto& pin) { return pin.second.expired(); });
  }

  std::multimap<std::string, std::weak_ptr<const void>> holders_;
};

}  // namespace drover
