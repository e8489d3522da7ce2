#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "engine/replica/replica_signals.h"

namespace drover {

// Which layers are being read from outside the live chain.
class Pins {
 public:
  // The layers are pinned until its last copy goes, which is signalled.
  using Pin = std::shared_ptr<const void>;

  explicit Pins(std::shared_ptr<ReplicaSignals> signals) : signals_{std::move(signals)} {}

  Pin add(const std::vector<std::string>& layers) {
    forget_released();
    Pin pin{this, [signals = signals_](const void* /*unowned*/) { signals->changes.notify(); }};
    for (const std::string& layer : layers) holders_.emplace(layer, pin);
    return pin;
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

  const std::shared_ptr<ReplicaSignals> signals_;
  std::multimap<std::string, std::weak_ptr<const void>> holders_;
};

}  // namespace drover
