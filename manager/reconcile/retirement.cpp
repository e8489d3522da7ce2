// A volume that has given up its name and stays for its snapshots marks its replicas: see generations.h.

#include "manager/model/generations.h"
#include "manager/reconcile/pass.h"

namespace drover {

void retire(VolumePass& pass) {
  record::VolumeStatus& status = pass.volume.status;
  // A successor that is still being built has never had the name.
  if (!status.hidden() || status.retired() || !pass.volume.predecessor_id().empty()) return;
  if (status.outdated() || has_open_conflict(pass.volume)) return;
  if (status.has_controller()) {
    if (!pass.volume.attachments.empty() || is_controller_copying(pass) || is_reverting(pass.volume) ||
        !status.endpoint().empty())
      return;
    if (pass.report != nullptr) status.set_settled(true);
    pass.drop_controller();
  }
  if (const std::uint64_t era = era_of(status.generation()); era < kLastEra)
    raise_generation(pass.volume, (era + 1) * kGenerationsPerEra);
  status.set_retired(true);
}

bool awaits_retirement_mark(const Volume& volume) {
  return volume.status.retired() &&
         era_of(generation_of(volume.status.epoch())) < era_of(volume.status.generation());
}

bool awaits_its_snapshots(VolumePass& pass) {
  record::VolumeStatus& status = pass.volume.status;
  if (!status.found_retired()) return false;
  if (status.outdated() || !pass.is_serving()) {
    if (pass.has_usable_replica() && status.controller_backoff().count() < kMaxFailures) return true;
    // No controller can list them, so the replicas stay as orphans, unless the record knows why to keep them.
    if (std::ranges::none_of(pass.volume.snapshots, &Snapshot::is_kept) &&
        pass.world.records.readers_of(pass.volume).empty()) {
      pass.drop_controller();
      status.clear_replicas();
    }
  }
  status.set_found_retired(false);
  return false;
}

void note_later_generation(VolumePass& pass, std::uint64_t generation) {
  Volume& volume = pass.volume;
  // Whoever adopts replicas takes them as they are.
  const bool is_being_adopted = volume.adoption.exists() && volume.status.epoch() == 0;
  if (era_of(generation) > era_of(volume.status.generation()) && !is_being_adopted)
    volume.status.set_found_retired(true);
  raise_generation(volume, generation);
}

}  // namespace drover
