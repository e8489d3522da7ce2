#pragma once

#include <set>

#include "manager/reconcile/world.h"

// Whose plan an event may have changed. Each gives the ids of volumes, images and backups.
namespace drover {

std::set<std::string> everything_in(const Records& records);
std::set<std::string> all_but_volumes_in(const Records& records);
std::set<std::string> affected_by_records(const Records& before, const Records& after);
std::set<std::string> affected_by_node(const Records& records, const std::string& node,
                                       const NodeView& before, const NodeView& after);

}  // namespace drover
