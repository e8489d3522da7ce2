#pragma once

#include "manager/model/backup.h"
#include "manager/model/image.h"

namespace drover {

// Whether two states of a record differ only in progress figures and explanations. The leader keeps such a
// change in memory, and stores it with the next other one. Its successor works them out again.
bool differ_only_in_progress(Volume left, Volume right);
bool differ_only_in_progress(Backup left, Backup right);
bool differ_only_in_progress(Image left, Image right);

}  // namespace drover
