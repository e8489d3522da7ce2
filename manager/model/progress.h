#pragma once

#include "proto/manager.pb.h"

namespace drover {

// Whether two states of a record differ only in progress figures and explanations. The leader keeps such a
// change in memory, and stores it with the next other one. Its successor works them out again.
bool differ_only_in_progress(v1::Volume left, v1::Volume right);
bool differ_only_in_progress(v1::Backup left, v1::Backup right);
bool differ_only_in_progress(v1::Image left, v1::Image right);

}  // namespace drover
