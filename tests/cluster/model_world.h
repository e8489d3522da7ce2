#pragma once

#include "engine/concurrency/change_signal.h"
#include "tests/cluster/model_replica.h"
#include "tests/simulator/findings.h"
#include "tests/simulator/simulated_rpc.h"

namespace drover {

class ModelController;
class ModelImages;

// One run of a replica's process. A controller's link to it is lost when it ends.
struct RunningReplica {
  std::shared_ptr<ModelReplica> replica;
  std::string node;
  bool has_ended = false;
};

// What the simulated nodes have in common.
struct ModelWorld {
  ModelWorld(SimulatedRuntime& of, Findings& found) : runtime{of}, findings{found} {}

  // Tells every controller that a replica has come or gone, or has been taken by another.
  void note_replica_change();
  // Null if nothing runs there. The address may begin with tcp://.
  std::shared_ptr<RunningReplica> replica_at(std::string_view address) const;

  SimulatedRuntime& runtime;
  Findings& findings;
  Fabric fabric{runtime};
  SimulatedRpc rpc{fabric};
  std::map<std::string, std::shared_ptr<RunningReplica>, std::less<>> replicas;  // By address.
  std::map<std::string, ModelController*> controllers;                           // By address.
  std::map<std::string, ModelImages*> images;                                    // By host.
  std::map<std::string, ModelSnapshot> backups;                                  // By bk://VOLUME/NAME.
  std::set<std::string> damaged_backups;
};

}  // namespace drover
