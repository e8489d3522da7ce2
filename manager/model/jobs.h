#pragma once

#include "manager/model/records.h"

namespace drover {

inline const char* kind_of_copy(const Volume& volume) {
  return is_restore(volume) ? word::kRestore : word::kClone;
}

// Every transfer that runs or waits, by volume.
v1::JobList list_jobs(const Records& records);

}  // namespace drover
