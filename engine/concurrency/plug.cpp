#include "engine/concurrency/plug.h"

#include <algorithm>

#include "sparse/base/task_local.h"

namespace drover {
namespace {

constexpr TaskLocal<Plug*> kPlugOfTask;

}  // namespace

Plug::Plug() { CHECK(std::exchange(kPlugOfTask.get_or_create(), this) == nullptr); }

Plug::~Plug() {
  pull();
  kPlugOfTask.get_or_create() = nullptr;
}

bool Plug::hold(std::shared_ptr<Outlet> outlet) {
  Plug* own_plug = kPlugOfTask.get_or_create();
  if (own_plug == nullptr) return false;
  if (std::ranges::count(own_plug->held_, outlet) == 0) own_plug->held_.push_back(std::move(outlet));
  return true;
}

void Plug::pull() {
  Plug* own_plug = kPlugOfTask.get_or_create();
  while (own_plug != nullptr && !own_plug->held_.empty()) {
    const std::shared_ptr<Outlet> outlet = std::move(own_plug->held_.back());
    own_plug->held_.pop_back();
    outlet->drain();
  }
}

}  // namespace drover
