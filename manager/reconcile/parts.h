#pragma once

#include <map>
#include <optional>
#include <set>

#include "manager/model/node_state.h"
#include "manager/model/part_names.h"
#include "manager/model/records.h"

namespace drover {

// Null if no record has that name and id.
const Volume* owner_of(const Records& records, const PartName& part);
// It is a part of another volume with the same name.
bool is_namesake(const Volume& volume, std::string_view part);

struct Part {
  std::string node;
  std::string name;

  auto operator<=>(const Part&) const = default;
};

// The parts that the nodes have reported.
class PartIndex {
 public:
  void replace(const std::string& node, const NodeState& before, const NodeState& after);
  // Of every volume with that name.
  std::set<Part> parts_named(const std::string& volume) const;

 private:
  std::map<std::string, std::set<Part>> by_volume_name_;
};

}  // namespace drover
