#pragma once

#include <string>

#include "manager/messages/json.h"
#include "manager/model/phases.h"
#include "proto/records.pb.h"

namespace drover {

struct Snapshot {
  const std::string& name() const { return spec.name(); }
  // A request to delete it counts at once, before a reconciler has seen it.
  SnapshotPhase::Value phase() const { return spec.deleting() ? SnapshotPhase::DELETING : status.phase(); }
  bool is_pending() const { return phase() == SnapshotPhase::PENDING; }
  bool is_deleting() const { return phase() == SnapshotPhase::DELETING; }
  // It exists on the replicas.
  bool is_taken() const { return status.size() > 0; }
  bool outlives_volume() const { return spec.keep() || status.inherited(); }
  // It holds on to its volume's data after the volume is deleted.
  bool is_kept() const { return outlives_volume() && (is_pending() || phase() == SnapshotPhase::READY); }
  // The node that has the filesystem mounted has said so, and not too long ago.
  bool is_frozen() const {
    return spec.has_frozen_at() && !are_equal(spec.frozen_at(), status.expired_freeze());
  }

  bool operator==(const Snapshot& other) const {
    return are_equal(spec, other.spec) && are_equal(status, other.status);
  }

  record::SnapshotSpec spec;
  record::SnapshotStatus status;
};

}  // namespace drover
