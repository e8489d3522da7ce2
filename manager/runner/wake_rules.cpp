#include "manager/runner/wake_rules.h"

#include "manager/model/backups.h"
#include "manager/model/json.h"

namespace drover {
namespace {

bool is_queued(const v1::Volume& volume) {
  const auto waits = [](const v1::Turn& turn) { return turn.has_since() && !turn.running(); };
  return waits(volume.clone_status().turn()) || waits(volume.flatten().turn()) ||
         std::ranges::any_of(volume.replicas(), waits, &v1::Replica::rebuild);
}

// The volumes whose records it may have to look at: its source, its origin, the other side of its recovery,
// and the neighbours of its rebuilds.
std::set<std::string> volumes_named_by(const v1::Volume& volume) {
  std::set<std::string> ids{volume.origin().volume_id(), volume.bookkeeping().predecessor_id()};
  if (is_recovering(volume)) ids.insert(volume.recovery().successor_id());
  if (is_cloning(volume)) ids.insert(volume.clone_status().source_id());
  for (const v1::Replica& replica : volume.replicas()) {
    if (replica.rebuild().running()) ids.insert(replica.neighbour_id());
  }
  ids.erase("");
  return ids;
}

// Those care only whether they are pinned, whether they are to run, and what a clone has linked.
bool matters_to_others(const v1::Volume& before, const v1::Volume& after) {
  return volumes_named_by(before) != volumes_named_by(after) || is_cloning(before) != is_cloning(after) ||
         before.tickets().empty() != after.tickets().empty() ||
         !std::ranges::equal(before.bookkeeping().shared_layers(), after.bookkeeping().shared_layers());
}

// Calls `visit(before, after)` for each record that differs. Either may be null.
template <class T, class Visit>
void for_each_change(const Table<T>& before, const Table<T>& after, Visit visit) {
  for (const auto& [key, record] : after) {
    if (find_in(before, key) != record.get()) visit(find_in(before, key), record.get());
  }
  for (const auto& [key, record] : before) {
    if (!after.contains(key)) visit(record.get(), static_cast<const T*>(nullptr));
  }
}

// Few are at work at a time, and each may be waiting for any volume or any other.
void add_busy_backups(const Records& records, std::set<std::string>& ids) {
  for (const auto& [id, backup] : records.backups) {
    if (!is_at_rest(*backup)) ids.insert(id);
  }
}

template <class Map, class Equal>
void add_changed_keys(const Map& before, const Map& after, Equal equal, std::set<std::string>& keys) {
  for (const auto& [key, value] : after) {
    if (!before.contains(key) || !equal(before.at(key), value)) keys.insert(key);
  }
  for (const auto& [key, value] : before) {
    if (!after.contains(key)) keys.insert(key);
  }
}

}  // namespace

std::set<std::string> everything_in(const Records& records) {
  std::set<std::string> ids;
  for (const auto& [id, volume] : records.volumes) ids.insert(id);
  for (const auto& [id, image] : records.images) ids.insert(id);
  add_busy_backups(records, ids);
  return ids;
}

std::set<std::string> affected_by_records(const Records& before, const Records& after) {
  std::set<std::string> changed;
  std::set<std::string> unlinked;
  std::set<std::string> ids;
  for_each_change(before.volumes, after.volumes, [&](const v1::Volume* old, const v1::Volume* fresh) {
    if (old != nullptr && fresh != nullptr && differ_only_in_progress(*old, *fresh)) return;
    const v1::Volume& volume = fresh != nullptr ? *fresh : *old;
    changed.insert(volume.id());
    ids.insert({volume.id(), volume.bookkeeping().image_id()});
    const v1::Volume& was = old != nullptr ? *old : v1::Volume::default_instance();
    const v1::Volume& is = fresh != nullptr ? *fresh : v1::Volume::default_instance();
    if (!matters_to_others(was, is)) return;
    ids.merge(volumes_named_by(was));
    ids.merge(volumes_named_by(is));

    std::ranges::set_difference(was.bookkeeping().shared_layers(), is.bookkeeping().shared_layers(),
                                std::inserter(unlinked, unlinked.end()));
  });
  for_each_change(before.images, after.images, [&](const v1::Image* old, const v1::Image* fresh) {
    ids.insert(*changed.insert((fresh != nullptr ? fresh : old)->id()).first);
  });
  for (const auto& [id, volume] : after.volumes) {
    const bool has_news = std::ranges::any_of(
        volumes_named_by(*volume), [&changed](const std::string& each) { return changed.contains(each); });
    const bool may_purge =
        std::ranges::any_of(volume->bookkeeping().awaited_layers(),
                            [&unlinked](const std::string& each) { return unlinked.contains(each); });
    if (has_news || may_purge || changed.contains(volume->bookkeeping().image_id()) ||
        (!changed.empty() && is_queued(*volume)))
      ids.insert(id);
  }
  for_each_change(before.backups, after.backups, [&](const v1::Backup* old, const v1::Backup* fresh) {
    if (old != nullptr && fresh != nullptr && differ_only_in_progress(*old, *fresh)) return;
    const v1::Backup& backup = fresh != nullptr ? *fresh : *old;
    ids.insert({*changed.insert(backup.id()).first, backup.task().holder_id()});
  });
  if (!changed.empty()) add_busy_backups(after, ids);
  if (before.nodes != after.nodes || !are_equal(before.settings, after.settings) ||
      !are_equal(before.backup_target, after.backup_target))
    ids.merge(everything_in(after));
  ids.erase("");
  return ids;
}

std::set<std::string> affected_by_node(const Records& records, const NodeView& before,
                                       const NodeView& after) {
  if (before.liveness != after.liveness) return everything_in(records);
  if (!before.report || !after.report || are_equal(before.report->version(), after.report->version()))
    return {};
  std::set<std::string> names;
  add_changed_keys(before.report->replicas(), after.report->replicas(), std::equal_to{}, names);
  add_changed_keys(before.report->processes(), after.report->processes(), are_equal, names);
  add_changed_keys(before.report->images(), after.report->images(), are_equal, names);
  const auto is_named = [&names](const auto& part) { return names.contains(part.name()); };
  std::set<std::string> ids;
  for (const auto& [id, volume] : records.volumes) {
    if (is_named(volume->engine()) || std::ranges::any_of(volume->replicas(), is_named) ||
        std::ranges::any_of(volume->bookkeeping().leftovers(), is_named) ||
        names.contains(volume->bookkeeping().image_id()))
      ids.insert(id);
  }
  for (const auto& [id, image] : records.images) {
    if (names.contains(id)) ids.insert(id);
  }
  return ids;
}

}  // namespace drover
