#include "manager/reconcile/pass.h"

#include "manager/model/generations.h"

namespace drover {

std::size_t VolumePass::wanted_replicas() const {
  return (lacks_content(volume) && !is_instant(volume)) || volume.status.rebuild_deferred()
             ? 1
             : volume.spec.number_of_replicas();
}

bool VolumePass::is_sound(const record::Replica& replica) const {
  return is_usable(replica) && !replica.failing() && !world.is_draining(replica.node());
}

std::size_t VolumePass::sound_replicas() const {
  return std::ranges::count_if(volume.replicas(),
                               [this](const record::Replica& each) { return is_sound(each); });
}

bool VolumePass::is_running(const record::Replica& replica) const {
  const v1::ProcessInfo* process = world.process(replica.node(), replica.name());
  return process != nullptr && process->state() == v1::ProcessInfo::RUNNING;
}

bool VolumePass::is_missing(const record::Replica& replica) const {
  const NodeState* node = world.state_of(replica.node());
  return !replica.directory().empty() && node != nullptr && node->directory_of(replica.name()).empty();
}

const v1::ReplicaState* VolumePass::listing_of(const record::Replica& replica) const {
  if (report == nullptr) return nullptr;
  return find_by(report->info().replicas(), "tcp://" + replica.listed_address(), &v1::ReplicaState::address);
}

bool VolumePass::has_session(const Attachment& attachment) const {
  return report != nullptr && std::ranges::count(report->info().front_ends(), attachment.id()) > 0;
}

bool VolumePass::has_departing_controller() const {
  return std::ranges::any_of(volume.status.leftovers(), [this](const record::Leftover& each) {
    return each.is_controller() && world.is_ready(each.node());
  });
}

bool VolumePass::has_departing_replica() const {
  return std::ranges::any_of(volume.status.leftovers(), [this](const record::Leftover& each) {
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

void VolumePass::explain(const Reason& reason) {
  if (!is_given(volume.status.reason())) set_reason(volume.status, reason);
}

void VolumePass::end_salvage(const Reason& error) {
  if (is_salvaging(volume)) volume.salvage.end(outcome_given(error), error);
}

std::string VolumePass::part_name(char kind, std::uint64_t number) const {
  return name_part(volume, kind, number).text();
}

void VolumePass::stop_controller(const Part& controller) {
  record::Leftover& leftover = *volume.status.add_leftovers();
  leftover.set_node(controller.node);
  leftover.set_name(controller.name);
  leftover.set_is_controller(true);
}

void VolumePass::drop_controller() {
  if (!volume.status.has_controller()) return;
  stop_controller({volume.status.controller().node(), volume.status.controller().name()});
  volume.status.clear_controller();
  if (!volume.status.endpoint().empty()) *volume.status.mutable_last_attached() = now();
  volume.status.clear_endpoint();
  for (record::Replica& replica : *volume.status.mutable_replicas()) replica.clear_listed_address();
  report = nullptr;
}

void VolumePass::repin(const std::string& node) {
  for (Attachment& each : volume.attachments) {
    if (!each.spec.node().empty()) each.spec.set_node(node);
  }
}

bool VolumePass::is_delaying_restart(const record::BackoffState& backoff) {
  return (backoff.count() > 1 || !has_guest(volume)) && is_backing_off(backoff);
}

bool is_controller_copying(const VolumePass& pass) {
  const Records& records = pass.world.records;
  return !records.clones_of(pass.volume).empty() || !records.backups_reading(pass.volume).empty();
}

void VolumePass::discard_replicas(const std::function<bool(const record::Replica&)>& unwanted) {
  std::vector<std::string> names;
  for (const record::Replica& replica : volume.replicas()) {
    if (!unwanted(replica)) continue;
    record::Leftover& leftover = *volume.status.add_leftovers();
    leftover.set_node(replica.node());
    leftover.set_name(names.emplace_back(replica.name()));
    leftover.set_generation(expected_generation(volume.status, replica));
    leftover.set_may_arrive(replica.directory().empty());
    // No user has asked for these to go, and none can have written to them unless the record is outdated.
    leftover.set_unfinished_clone((lacks_content(volume) && !volume.is_deleting()) ||
                                  !volume.predecessor_id().empty());
  }
  erase_where(*volume.status.mutable_replicas(),
              [&names](const record::Replica& each) { return std::ranges::count(names, each.name()) > 0; });
}

Plan<Volume> VolumePass::wait_unchanged(Volume record) const {
  set_reason(record.status, because(Reason::AWAITING_NODE_REPORTS));
  return {.record = std::move(record), .wake_after = kProgressInterval};
}

}  // namespace drover
