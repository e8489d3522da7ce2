#pragma once

#include "engine/rpc/transport.h"
#include "tests/simulator/fabric.h"

namespace drover {

// Control calls over the fabric. While that is lossy, a request may be lost, arrive after its caller has
// given up, or arrive again much later, and a reply may be lost. A late request reaches whichever process
// then has the address.
class SimulatedRpc {
 public:
  explicit SimulatedRpc(Fabric& fabric) : fabric_{fabric} {}

  std::unique_ptr<RpcTransport> transport_of(const ProcessIdentity& process);
  bool is_served(const std::string& address) const { return servers_.contains(address); }

 private:
  struct Exchange;
  class Server;
  class Channel;
  class ProcessTransport;

  void send(const std::shared_ptr<Exchange>& exchange, Duration delay);

  Fabric& fabric_;
  std::map<std::string, Server*> servers_;  // By address.
};

}  // namespace drover
