#pragma once

#include "manager/reconcile/world.h"

namespace drover {

// Records as clients see them: with what only the nodes' reports and the other records tell.

v1::Volume describe_volume(const World& world, const std::string& id);
v1::Snapshot describe_snapshot(const World& world, const Volume& volume, const Snapshot& snapshot);
v1::Node describe_node(const World& world, const record::Node& stored);
v1::NodeList describe_nodes(const World& world);

}  // namespace drover
