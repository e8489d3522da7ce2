#include "manager/runner/wake_rules.h"

#include "manager/messages/json.h"
#include "manager/model/backup.h"
#include "manager/model/progress.h"
#include "manager/reconcile/disk_space.h"
#include "manager/reconcile/queue.h"

namespace drover {
namespace {

// Those further back only have their place in line brought up to date by the resync.
constexpr std::size_t kWokenBeyondLimit = 4;

// Those that it names care only whether they are pinned, whether they are to run, and what a clone has
// linked.
bool matters_to_others(const Volume& before, const Volume& after) {
  return records_named_by(before) != records_named_by(after) || is_cloning(before) != is_cloning(after) ||
         is_wanted(before) != is_wanted(after) ||
         !std::ranges::equal(before.status.shared_layers(), after.status.shared_layers());
}

// A source gets and loses a hold with each of its clones, which is nothing to the others.
bool matters_to_dependents(Volume before, Volume after) {
  for (Volume* each : {&before, &after}) {
    each->attachments.clear();
    each->status.clear_holds();
  }
  return !differ_only_in_progress(std::move(before), std::move(after));
}

// Calls `visit(id, before, after)`, with a blank record for one that is absent, unless only progress has
// changed.
template <class T, class Visit>
void for_each_stored_change(const Table<T>& before, const Table<T>& after, Visit visit) {
  static const T kBlank;
  after.for_each_change_since(before, [&](const std::string& id, const Stored<T>* was, const Stored<T>* is) {
    if (was != nullptr && is != nullptr && was->version == is->version) return;
    visit(id, was != nullptr ? **was : kBlank, is != nullptr ? **is : kBlank);
  });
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

  void for_resource(const std::string& name) {
    if (records.images.contains(name)) add(By::kImage, *ids.insert(name).first);
    // A volume's record may not know of it, or may list it as a conflict.
    if (const std::optional<PartName> part = parse_part_name(name)) add(By::kName, part->volume);
  }

  void for_volume(const std::string& id, const Volume& was, const Volume& is) {
    ids.insert({id, was.spec.image_id(), is.spec.image_id()});
    if (records.index.count(By::kNamedRecord, id) > 0 && matters_to_dependents(was, is))
      add(By::kNamedRecord, id);
    add(By::kBackupHolder, id);
    for (const QueueName& queue : TransferQueues::left_between(was, is)) {
      for (std::string& next :
           records.index.queues().front(queue, limit_of(records.settings, queue.kind) + kWokenBeyondLimit))
        ids.insert(std::move(next));
    }
    if (!matters_to_others(was, is)) return;
    ids.merge(records_named_by(was));
    ids.merge(records_named_by(is));
    for (const std::string& layer : was.status.shared_layers()) {
      if (!std::ranges::binary_search(is.status.shared_layers(), layer)) add(By::kAwaitedLayer, layer);
    }
  }

  void for_backup(const std::string& id, const Backup& was, const Backup& is) {
    ids.insert({id, was.status.holder_id(), is.status.holder_id()});
    if (is_at_rest(is) && was.id.empty()) return;
    for (const Backup* other : records.backups_by(By::kBackupVolume, was.spec.volume())) {
      if (!is_at_rest(*other)) ids.insert(other->id);
    }
    // Those that it has kept waiting there.
    if (const std::string& node = was.status.slot().from_node(); node != is.status.slot().from_node()) {
      for (const std::string& holder : records.index.ids(By::kNode, node)) add(By::kBackupHolder, holder);
    }
  }
};

}  // namespace

std::set<std::string> everything_in(const Records& records) {
  std::set<std::string> ids = all_but_volumes_in(records);
  for (const auto& [id, volume] : records.volumes) ids.insert(id);
  for (const auto& [id, log] : records.event_logs) ids.insert(id);
  for (const auto& [id, nothing] : records.children.untidy()) ids.insert(id);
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
  for_each_stored_change(before.volumes, after.volumes, std::bind_front(&Wakes::for_volume, &wakes));
  for_each_stored_change(before.backups, after.backups, std::bind_front(&Wakes::for_backup, &wakes));
  for_each_stored_change(before.images, after.images,
                         [&wakes](const std::string& id, const auto&, const auto&) {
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
  const bool has_come_or_gone = before.liveness != after.liveness;
  if (has_come_or_gone || fullness_of(before.state) != fullness_of(after.state)) wakes.for_node(node);
  // All that a node has is news when it becomes ready.
  const NodeState was = has_come_or_gone ? NodeState{} : before.state;
  after.state.resources().for_each_change_since(was.resources(),
                                                [&](const std::string& name, const auto*, const auto*) {
                                                  if (!was[name].has_same_state_as(after.state[name]))
                                                    wakes.for_resource(name);
                                                });
  return std::move(wakes.ids);
}

}  // namespace drover
