#include "manager/reconcile/pass.h"

#include "manager/model/generations.h"
#include "sparse/base/text.h"

namespace drover {

std::size_t VolumePass::wanted_replicas() const {
  return (lacks_content(volume) && !is_instant(volume)) || volume.bookkeeping().rebuild_deferred()
             ? 1
             : volume.number_of_replicas();
}

bool VolumePass::is_sound(const v1::Replica& replica) const {
  return is_usable(replica) && !replica.failing() && !world.is_draining(replica.node());
}

std::size_t VolumePass::sound_replicas() const {
  return std::ranges::count_if(volume.replicas(), [this](const v1::Replica& each) { return is_sound(each); });
}

bool VolumePass::is_running(const v1::Replica& replica) const {
  const v1::ProcessInfo* process = world.process(replica.node(), replica.name());
  return process != nullptr && process->state() == v1::ProcessInfo::RUNNING;
}

bool VolumePass::is_missing(const v1::Replica& replica) const {
  const NodeState* node = world.state_of(replica.node());
  return !replica.directory().empty() && node != nullptr && node->directory_of(replica.name()).empty();
}

const v1::ReplicaState* VolumePass::listing_of(const v1::Replica& replica) const {
  if (report == nullptr) return nullptr;
  return find_by(report->info().replicas(), "tcp://" + replica.listed_address(), &v1::ReplicaState::address);
}

bool VolumePass::has_departing_engine() const {
  return std::ranges::any_of(volume.bookkeeping().leftovers(), [this](const v1::Leftover& each) {
    return each.is_controller() && world.is_ready(each.node());
  });
}

bool VolumePass::has_departing_replica() const {
  return std::ranges::any_of(volume.bookkeeping().leftovers(), [this](const v1::Leftover& each) {
    return !each.is_controller() && world.is_ready(each.node());
  });
}

std::vector<Part> VolumePass::own_parts() const {
  std::vector<Part> parts{seen.parts.begin(), seen.parts.end()};
  std::erase_if(parts, [this](const Part& each) { return is_namesake(volume, each.name); });
  return parts;
}

std::vector<Part> VolumePass::namesakes() const {
  std::vector<Part> parts{seen.parts.begin(), seen.parts.end()};
  std::erase_if(parts, [this](const Part& each) { return !is_namesake(volume, each.name); });
  return parts;
}

void VolumePass::explain(const std::string& reason) {
  if (volume.reason().empty()) volume.set_reason(printable(reason));
}

std::string VolumePass::part_name(char kind, std::uint64_t number) const {
  return name_part(volume, kind, number).text();
}

void VolumePass::stop_controller(const Part& controller) {
  v1::Leftover& leftover = *internal_status().add_leftovers();
  leftover.set_node(controller.node);
  leftover.set_name(controller.name);
  leftover.set_is_controller(true);
}

void VolumePass::drop_engine() {
  if (!volume.has_engine()) return;
  stop_controller({volume.engine().node(), volume.engine().name()});
  volume.clear_engine();
  if (!volume.endpoint().empty()) *volume.mutable_last_attached() = now();
  volume.clear_endpoint();
  for (v1::Replica& replica : *volume.mutable_replicas()) replica.clear_listed_address();
  report = nullptr;
}

void VolumePass::discard_replicas(const std::function<bool(const v1::Replica&)>& unwanted) {
  std::vector<std::string> names;
  for (const v1::Replica& replica : volume.replicas()) {
    if (!unwanted(replica)) continue;
    v1::Leftover& leftover = *internal_status().add_leftovers();
    leftover.set_node(replica.node());
    leftover.set_name(names.emplace_back(replica.name()));
    leftover.set_generation(expected_generation(internal_status(), replica));
    // No user has asked for these to go, and none can have written to them unless the record is outdated.
    leftover.set_unfinished_clone((lacks_content(volume) && !volume.deleting()) ||
                                  !internal_status().predecessor_id().empty());
  }
  erase_where(*volume.mutable_replicas(),
              [&names](const v1::Replica& each) { return std::ranges::count(names, each.name()) > 0; });
}

Plan<v1::Volume> VolumePass::wait_unchanged(v1::Volume record) const {
  record.set_reason("its record is compared with its replicas once the nodes have reported");
  return {.record = std::move(record), .wake_after = kProgressInterval};
}

}  // namespace drover
