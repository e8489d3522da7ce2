#pragma once

#include "manager/model/records.h"

namespace drover {

// A family is a source and its linked clones, which share layers by hard links. A replica that is rebuilt on
// a node takes those layers from a relative that has them there.

// The nodes on which a new replica of the volume could share layers. For a clone that is being made, those
// are its source's. Otherwise they include the nodes to which relatives are only moving.
std::set<std::string> nodes_of_family(const Records& records, const Volume& volume);

struct Relatives {
  // The closest that has a usable replica on the node, or null.
  const Volume* lender = nullptr;
  // One that is being rebuilt there, and will then be closer than the lender; or null.
  const Volume* arriving = nullptr;
};
Relatives relatives_on(const Records& records, const Volume& volume, const std::string& node);

}  // namespace drover
