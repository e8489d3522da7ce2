#include "manager/runner/wake_rules.h"

#include "manager/model/backups.h"
#include "manager/model/json.h"
#include "manager/reconcile/disk_space.h"
#include "manager/reconcile/parts.h"

namespace drover {
namespace {

bool is_queued(const v1::Volume& volume) {
  const auto waits = [](const v1::QueueSlot& turn) { return turn.has_since() && !turn.running(); };
  return waits(volume.clone_status().turn()) || waits(volume.flatten().turn()) ||
         std::ranges::any_of(volume.replicas(), waits, &v1::Replica::rebuild);
}

// Those that it names care only whether they are pinned, whether they are to run, and what a clone has
// linked.
bool matters_to_others(const v1::Volume& before, const v1::Volume& after) {
  return records_named_by(before) != records_named_by(after) || is_cloning(before) != is_cloning(after) ||
         before.tickets().empty() != after.tickets().empty() ||
         !std::ranges::equal(before.bookkeeping().shared_layers(), after.bookkeeping().shared_layers());
}

template <class T>
const T& or_blank(const std::shared_ptr<const T>* record) {
  return record != nullptr ? **record : T::default_instance();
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

struct Wakes {
  const Records& records;
  std::set<std::string> ids;

  void add(By what, std::string_view subject = "") {
    for (std::string& id : records.index.ids(what, subject)) ids.insert(std::move(id));
  }
  void add_images() {
    for (const auto& [id, image] : records.images) ids.insert(id);
  }

  void for_node(const std::string& node) {
    for (const std::string& id : records.index.ids(By::kNode, node))
      add(By::kBackupHolder, *ids.insert(id).first);
    add(By::kUnplaced);
    add_images();
  }

  void for_volume(const std::string& id, const v1::Volume& was, const v1::Volume& is) {
    if (differ_only_in_progress(was, is)) return;
    ids.insert({id, was.bookkeeping().image_id(), is.bookkeeping().image_id()});
    add(By::kNamedRecord, id);
    add(By::kBackupHolder, id);
    for (const std::string& node : queue_nodes_of(was)) {
      for (const v1::Volume* other : records.volumes_by(By::kQueueNode, node)) {
        if (is_queued(*other)) ids.insert(other->id());
      }
    }
    if (!matters_to_others(was, is)) return;
    ids.merge(records_named_by(was));
    ids.merge(records_named_by(is));
    for (const std::string& layer : was.bookkeeping().shared_layers()) {
      if (!std::ranges::binary_search(is.bookkeeping().shared_layers(), layer)) add(By::kAwaitedLayer, layer);
    }
  }

  void for_backup(const std::string& id, const v1::Backup& was, const v1::Backup& is) {
    if (differ_only_in_progress(was, is)) return;
    ids.insert({id, was.task().holder_id(), is.task().holder_id()});
    if (is_at_rest(is) && was.id().empty()) return;
    for (const v1::Backup* other : records.backups_by(By::kBackupVolume, was.volume())) {
      if (!is_at_rest(*other)) ids.insert(other->id());
    }
    // Those that it has kept waiting there.
    if (const std::string& node = was.task().turn().from_node(); node != is.task().turn().from_node()) {
      for (const std::string& holder : records.index.ids(By::kNode, node)) add(By::kBackupHolder, holder);
    }
  }
};

}  // namespace

std::set<std::string> everything_in(const Records& records) {
  std::set<std::string> ids = all_but_volumes_in(records);
  for (const auto& [id, volume] : records.volumes) ids.insert(id);
  return ids;
}

std::set<std::string> all_but_volumes_in(const Records& records) {
  Wakes wakes{records};
  wakes.add_images();
  wakes.add(By::kBusyBackup);
  return std::move(wakes.ids);
}

std::set<std::string> affected_by_records(const Records& before, const Records& after) {
  if (!are_equal(before.settings, after.settings) || !are_equal(before.backup_target, after.backup_target) ||
      before.revision == kAbsent)
    return everything_in(after);
  Wakes wakes{after};
  after.volumes.for_each_change_since(before.volumes,
                                      [&wakes](const std::string& id, const auto* was, const auto* is) {
                                        wakes.for_volume(id, or_blank(was), or_blank(is));
                                      });
  after.backups.for_each_change_since(before.backups,
                                      [&wakes](const std::string& id, const auto* was, const auto* is) {
                                        wakes.for_backup(id, or_blank(was), or_blank(is));
                                      });
  after.images.for_each_change_since(before.images,
                                     [&wakes](const std::string& id, const auto*, const auto*) {
                                       wakes.add(By::kImage, *wakes.ids.insert(id).first);
                                     });
  after.nodes.for_each_change_since(
      before.nodes, [&wakes](const std::string& node, const auto*, const auto*) { wakes.for_node(node); });
  wakes.ids.erase("");
  return std::move(wakes.ids);
}

std::set<std::string> affected_by_node(const Records& records, const std::string& node,
                                       const NodeView& before, const NodeView& after) {
  Wakes wakes{records};
  const v1::NodeReport& is = after.last_report();
  const bool has_come_or_gone = before.liveness != after.liveness;
  if (has_come_or_gone || fullness_of(before.last_report()) != fullness_of(is)) wakes.for_node(node);
  // All that a node has is news when it becomes ready.
  const v1::NodeReport& was = has_come_or_gone ? v1::NodeReport::default_instance() : before.last_report();
  if (are_equal(was.version(), is.version())) return std::move(wakes.ids);
  std::set<std::string> names;
  add_changed_keys(was.replicas(), is.replicas(), std::equal_to{}, names);
  add_changed_keys(was.processes(), is.processes(), are_equal, names);
  add_changed_keys(was.images(), is.images(), are_equal, names);
  const auto is_named = [&names](const auto& part) { return names.contains(part.name()); };
  for (const v1::Volume* volume : records.volumes_by(By::kNode, node)) {
    if (is_named(volume->engine()) || std::ranges::any_of(volume->replicas(), is_named) ||
        std::ranges::any_of(volume->bookkeeping().leftovers(), is_named) ||
        names.contains(volume->bookkeeping().image_id()))
      wakes.ids.insert(volume->id());
  }
  for (const std::string& name : names) {
    if (records.images.contains(name)) wakes.ids.insert(name);
    // Its record may not know of it.
    const std::optional<PartName> part = parse_part_name(name);
    if (const v1::Volume* owner = part ? owner_of(records, *part) : nullptr) wakes.ids.insert(owner->id());
  }
  return std::move(wakes.ids);
}

}  // namespace drover
