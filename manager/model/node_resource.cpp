#include "manager/model/node_resource.h"

#include "manager/messages/json.h"

namespace drover {
namespace {

template <class T>
bool are_same(const std::optional<T>& left, const std::optional<T>& right) {
  return left && right ? are_equal(*left, *right) : !left && !right;
}

template <class T>
std::optional<T> entry_of(const google::protobuf::Map<std::string, T>& map, const std::string& name) {
  const auto found = map.find(name);
  return found == map.end() ? std::nullopt : std::optional{found->second};
}

}  // namespace

NodeResource NodeResource::in(const v1::NodeReport& report, const std::string& name) {
  return {entry_of(report.replicas(), name), entry_of(report.facts(), name), entry_of(report.space(), name),
          entry_of(report.processes(), name), entry_of(report.images(), name)};
}

void NodeResource::add_to(v1::NodeReport& report, const std::string& name) const {
  if (directory) (*report.mutable_replicas())[name] = *directory;
  if (facts) (*report.mutable_facts())[name] = *facts;
  if (space) (*report.mutable_space())[name] = *space;
  if (process) (*report.mutable_processes())[name] = *process;
  if (image) (*report.mutable_images())[name] = *image;
}

bool NodeResource::has_same_state_as(const NodeResource& other) const {
  return directory == other.directory && are_same(facts, other.facts) && are_same(process, other.process) &&
         are_same(image, other.image);
}

bool NodeResource::operator==(const NodeResource& other) const {
  return has_same_state_as(other) && are_same(space, other.space);
}

}  // namespace drover
