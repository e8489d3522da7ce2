#pragma once

#include "sparse/net/network.h"
#include "tests/simulator/fabric.h"

namespace drover {

// TCP over the fabric, which carries NBD and transfers. Bytes keep their order, but they may be late, and a
// connection may be reset anywhere in its stream.
class SimulatedTcp {
 public:
  explicit SimulatedTcp(Fabric& fabric) : fabric_{fabric} {}

  std::unique_ptr<Network> network_of(const ProcessIdentity& process);

 private:
  class Backlog;
  class ProcessNetwork;

  Fabric& fabric_;
  std::map<std::string, Backlog*> listening_;  // By address.
};

}  // namespace drover
