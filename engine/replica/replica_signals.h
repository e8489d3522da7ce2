#pragma once

#include "engine/concurrency/change_signal.h"

namespace drover {

struct ReplicaSignals {
  // After each flush, and each of the changes below.
  ChangeSignal activity;
  // After a change to the tree, a record, a pin, a job's status or the replica's health.
  ChangeSignal changes{&activity};
};

}  // namespace drover
