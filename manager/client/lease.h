#pragma once

#include <thread>

#include "engine/rpc/controller_client.h"
#include "manager/client/manager_client.h"

namespace drover {

// A ticket that is renewed for as long as this lives. If the process dies, it lapses.
class Lease {
 public:
  // `path` is a volume's, or a snapshot's, which also finds a deleted volume. `type` is import or export.
  Lease(const ManagerClient& manager, std::string path, const char* type);
  Lease(const Lease&) = delete;
  Lease& operator=(const Lease&) = delete;
  ~Lease();

  const std::string& ticket() const { return request_.ticket(); }
  // Takes the ticket, and gives the volume once its controller serves.
  Result<v1::Volume> await_controller();

 private:
  const ManagerClient manager_;
  const std::string path_;
  v1::AttachRequest request_;
  std::jthread renewer_;
};

Result<ControllerClient> controller_of(const v1::Volume& volume, const std::stop_token& stop);

}  // namespace drover
