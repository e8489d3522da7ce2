// Moving and restarting a controller under its clients. controller.cpp and replicas.cpp carry it out.
#include "manager/model/cluster_version.h"
#include "manager/reconcile/pass.h"

namespace drover {
namespace {

// For a tool that is only looking at the volume, or a connection whose end is not reported yet.
constexpr Duration kDirectClientWait = std::chrono::seconds{2};
constexpr Duration kDrainRetryDelay = std::chrono::seconds{30};

bool has_begun(const Volume& volume) {
  return is_handing_over(volume) && volume.handover.status.from_generation() != 0;
}

bool may_have_direct_clients(const v1::VolumeInfo& info) {
  return info.has_direct_clients() ? info.direct_clients() > 0 : !info.endpoint().empty();
}

bool is_transferring(const VolumePass& pass) {
  const auto is_transfer = [](const Attachment& each) {
    return each.type() == AttachmentType::IMPORT || each.type() == AttachmentType::EXPORT;
  };
  return is_controller_copying(pass) || lacks_content(pass.volume) ||
         std::ranges::any_of(pass.volume.attachments, is_transfer) ||
         std::ranges::any_of(pass.volume.replicas(), is_rebuilding);
}

bool has_other_node(const VolumePass& pass) {
  return std::ranges::any_of(pass.world.records.nodes.untracked(), [&pass](const auto& each) {
    return pass.world.is_ready(each.first) && !pass.world.is_draining(each.first);
  });
}

// Why a handover that began now would cost a client its connection, a transfer its progress, or a replica its
// place.
Reason obstacle_to(const VolumePass& pass, const record::HandoverSpec& spec) {
  if (is_transferring(pass)) return because(Reason::TRANSFER_RUNNING);
  if (!pass.is_serving() || pass.volume.status.outdated() || is_reverting(pass.volume))
    return because(Reason::AWAITING_CONTROLLER);
  if (!spec.force() && may_have_direct_clients(pass.report->info())) return because(Reason::DIRECT_CLIENTS);
  if (spec.node().empty() && !spec.restart() && !has_other_node(pass)) return because(Reason::NO_OTHER_NODE);
  if (!spec.node().empty() && !pass.world.is_ready(spec.node()))
    return because(Reason::NODE_NOT_READY, spec.node());
  for (const record::Replica& replica : pass.volume.replicas()) {
    if (replica.current() && !pass.is_running(replica))
      return because(Reason::NODE_NOT_READY, replica.node());
  }
  return {};
}

void begin(VolumePass& pass) {
  Handover& handover = pass.volume.handover;
  handover.status.set_from_generation(pass.volume.status.generation());
  *handover.status.mutable_since() = pass.now();
  if (!handover.spec.restart()) return pass.repin(handover.spec.node());
  for (const record::Replica& replica : pass.volume.replicas()) {
    if (pass.is_running(replica)) handover.status.add_stopping(replica.name());
  }
}

void await_turn(VolumePass& pass) {
  Handover& handover = pass.volume.handover;
  if (pass.is_serving() && handover.spec.node() == pass.volume.status.controller().node())
    return handover.end(OperationPhase::COMPLETED);
  const Reason obstacle = obstacle_to(pass, handover.spec);
  if (!is_given(obstacle)) return begin(pass);
  pass.explain(because(Reason::HANDOVER_WAITS, obstacle));
  // A transfer has deadlines of its own.
  if (obstacle.code() == Reason::TRANSFER_RUNNING) return handover.status.clear_since();
  if (!handover.status.has_since()) *handover.status.mutable_since() = pass.now();
  if (pass.has_passed(handover.status.since(),
                      obstacle.code() == Reason::DIRECT_CLIENTS ? kDirectClientWait : kTimeout))
    handover.end(OperationPhase::FAILED, obstacle);
}

void await_successor(VolumePass& pass) {
  Volume& volume = pass.volume;
  Handover& handover = volume.handover;
  erase_where(*handover.status.mutable_stopping(), [&](const std::string& name) {
    const record::Replica* replica = find_by(volume.replicas(), name, &record::Replica::name);
    return replica == nullptr || pass.world.is_gone(replica->node()) ||
           (pass.world.is_ready(replica->node()) && pass.world.process(replica->node(), name) == nullptr);
  });
  if (!is_leaving(volume) && pass.is_serving() &&
      (!needs_endpoint(volume) || !volume.status.endpoint().empty())) {
    const std::string& node = volume.status.controller().node();
    const bool has_arrived =
        handover.spec.restart() ||
        (handover.spec.node().empty() ? !pass.world.is_draining(node) : handover.spec.node() == node);
    if (!has_arrived) return handover.end(OperationPhase::FAILED, because(Reason::SERVED_ELSEWHERE, node));
    if (handover.status.stopping().empty()) return handover.end(OperationPhase::COMPLETED);
  }
  if (pass.has_passed(handover.status.since(), kTimeout))
    handover.end(OperationPhase::FAILED, because(Reason::TIMED_OUT, pass.earlier_reason));
}

bool is_to_leave_drained_node(VolumePass& pass) {
  const Volume& volume = pass.volume;
  return pass.world.records.cluster_version >= kFrontEndVersion && needs_endpoint(volume) &&
         !volume.status.endpoint().empty() && pass.world.is_draining(volume.status.controller().node()) &&
         (volume.handover.phase() != OperationPhase::FAILED ||
          pass.has_passed(volume.handover.spec.requested(), kDrainRetryDelay));
}

void leave_drained_node(VolumePass& pass) {
  record::HandoverSpec spec;
  if (const Reason obstacle = obstacle_to(pass, spec); is_given(obstacle)) {
    // A transfer's own reason says more, and its end wakes the volume.
    if (obstacle.code() != Reason::TRANSFER_RUNNING) pass.explain(because(Reason::HANDOVER_WAITS, obstacle));
    return;
  }
  *spec.mutable_requested() = pass.now();
  pass.volume.handover = Handover{spec};
  begin(pass);
}

}  // namespace

bool is_leaving(const Volume& volume) {
  return has_begun(volume) && volume.status.has_controller() &&
         volume.status.generation() == volume.handover.status.from_generation();
}

bool is_between_controllers(const Volume& volume) { return has_begun(volume); }

bool is_stopping_for_restart(const Volume& volume, const record::Replica& replica) {
  return has_begun(volume) && std::ranges::count(volume.handover.status.stopping(), replica.name()) > 0;
}

void decide_handover(VolumePass& pass) {
  Volume& volume = pass.volume;
  if (!is_handing_over(volume)) return is_to_leave_drained_node(pass) ? leave_drained_node(pass) : void();
  // Whatever attaches it next gets new processes.
  if (volume.attachments.empty() && !volume.status.has_controller() &&
      (!has_begun(volume) || volume.handover.status.stopping().empty()))
    return volume.handover.end(OperationPhase::COMPLETED);
  has_begun(volume) ? await_successor(pass) : await_turn(pass);
}

}  // namespace drover
