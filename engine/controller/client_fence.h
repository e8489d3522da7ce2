#pragma once

#include <map>
#include <memory>
#include <set>

#include "engine/nbd/nbd_server.h"
#include "sparse/base/mutex.h"

namespace drover {

// Lets one client of an export be cut off while the others go on. Such a client asks for
// VOLUME/clients/NAME, or VOLUME/clients/NAME/VARIANT. Safe from any thread.
class ClientFence {
 public:
  // The fence must outlive the result.
  NbdExport around(NbdExport exported);

  // When this returns, no request of another client is under way, and its connections refuse all further
  // ones, even if it is admitted again.
  void admit_only(const std::set<std::string>& clients);
  std::set<std::string> admitted();

 private:
  class Admission;
  class FencedDevice;

  Result<std::shared_ptr<Admission>> admission_of(const std::string& client);

  Mutex change_mutex_;
  Mutex mutex_;
  std::map<std::string, std::shared_ptr<Admission>> admissions_ GUARDED_BY(mutex_);
};

}  // namespace drover
