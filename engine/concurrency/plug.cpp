#include "engine/concurrency/plug.h"

#include <algorithm>

#include "sparse/base/result.h"

namespace drover {
namespace {

thread_local Plug* own_plug = nullptr;

}  // namespace

Plug::Plug() { CHECK(std::exchange(own_plug, this) == nullptr); }

Plug::~Plug() {
  pull();
  own_plug = nullptr;
}

bool Plug::hold(std::shared_ptr<Outlet> outlet) {
  if (own_plug == nullptr) return false;
  if (std::ranges::count(own_plug->held_, outlet) == 0) own_plug->held_.push_back(std::move(outlet));
  return true;
}

void Plug::pull() {
  while (own_plug != nullptr && !own_plug->held_.empty()) {
    const std::shared_ptr<Outlet> outlet = std::move(own_plug->held_.back());
    own_plug->held_.pop_back();
    outlet->drain();
  }
}

}  // namespace drover
