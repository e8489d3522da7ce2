#include "manager/model/index.h"

namespace drover {
namespace {

// No name or id holds a line break.
std::string prefix_for(By what, std::string_view subject) {
  return static_cast<char>('a' + static_cast<int>(what)) + std::string{subject} + '\n';
}

struct Entries {
  const std::string& id;
  std::set<std::string> keys;

  void add(By what, const std::string& subject) {
    if (!subject.empty()) mark(what, subject);
  }
  void mark(By what, const std::string& subject = "") { keys.insert(prefix_for(what, subject) + id); }
};

void add_nodes(const Volume& volume, Entries& entries) {
  for (const record::Replica& replica : volume.replicas()) {
    entries.add(By::kNode, replica.node());
    entries.add(By::kSendingNode, replica.rebuild().from_node());
    if (is_scrubbing(volume)) entries.add(By::kScrubNode, replica.node());
  }
  for (const record::Leftover& leftover : volume.status.leftovers()) entries.add(By::kNode, leftover.node());
  entries.add(By::kNode, volume.status.controller().node());
  entries.add(By::kNode, pinned_node(volume));
  entries.add(By::kControllerNode, volume.status.controller().node());
  entries.add(By::kSendingNode, volume.clone.status.slot().from_node());
  if (!has_pending_snapshot(volume)) return;
  for (const Attachment& each : volume.attachments)
    entries.add(By::kFreezeNode, each.type() == AttachmentType::CONNECT ? "" : each.freezer());
}

std::set<std::string> keys_of(const Volume* volume) {
  if (volume == nullptr) return {};
  Entries entries{volume->id};
  const record::VolumeStatus& status = volume->status;
  entries.add(By::kName, volume->name());
  for (const std::string& id : records_named_by(*volume)) entries.add(By::kNamedRecord, id);
  if (is_cloning(*volume) || relies_on_source(*volume))
    entries.add(By::kSource, volume->clone.spec.source_id());
  entries.add(By::kImage, volume->spec.image_id());
  for (const std::string& layer : status.shared_layers()) entries.add(By::kSharedLayer, layer);
  for (const std::string& layer : status.awaited_layers()) entries.add(By::kAwaitedLayer, layer);
  if (!is_shallow(*volume) &&
      std::cmp_less(volume->status.replicas_size(), volume->spec.number_of_replicas()))
    entries.mark(By::kUnplaced);
  for (const std::string& key : family_keys(*volume)) {
    entries.add(By::kFamily, key);
    for (const record::Replica& replica : volume->replicas()) {
      if (is_usable(replica)) entries.add(By::kFamilyOnNode, fmt::format("{} {}", key, replica.node()));
    }
  }
  add_nodes(*volume, entries);
  return std::move(entries.keys);
}

std::set<std::string> keys_of(const Backup* backup) {
  if (backup == nullptr) return {};
  Entries entries{backup->id};
  entries.add(By::kBackupVolume, backup->spec.volume());
  entries.add(By::kBackupNode, backup->status.slot().from_node());
  if (!is_at_rest(*backup)) {
    entries.add(By::kBackupHolder, backup->status.holder_id());
    entries.mark(By::kBusyBackup);
  }
  return std::move(entries.keys);
}

// `sign` is 1 or -1, and the figures wrap around.
void add_load(NodeLoad& load, const Volume& volume, const record::Replica& replica, int sign) {
  const bool is_whole = replica.current() && !lacks_content(volume);
  const std::uint64_t unwritten = volume.size() - (is_whole ? std::min(volume.size(), full_size(volume)) : 0);
  load.replicas += sign;
  load.scheduled_bytes += sign * volume.size();
  load.promised_bytes += sign * unwritten;
  load.reserved_bytes += volume.spec.thick() ? sign * unwritten : 0;
  load.arrivals += is_whole ? 0 : sign;
}

}  // namespace

std::set<std::string> records_named_by(const Volume& volume) {
  std::set<std::string> ids{volume.status.origin().volume_id(), volume.status.origin().backup_id(),
                            volume.predecessor_id()};
  if (is_recovering(volume)) ids.insert(volume.recovery.spec.successor_id());
  if (volume.status.has_origin())
    ids.insert(volume.status.former_ids().begin(), volume.status.former_ids().end());
  if (is_cloning(volume)) ids.insert(volume.clone.spec.source_id());
  for (const record::Replica& replica : volume.replicas()) {
    if (is_rebuilding(replica)) ids.insert(replica.rebuild().neighbour_id());
  }
  ids.erase("");
  return ids;
}

std::vector<std::string> family_keys(const Volume& volume) {
  const auto& layers = volume.status.shared_layers();
  std::vector<std::string> keys{layers.begin(), layers.end()};
  if (is_linked(volume) && volume.status.clone_depth() > 0) keys.push_back(volume.clone.spec.source_id());
  return keys;
}

void Index::refile(const std::set<std::string>& before, const std::set<std::string>& after,
                   std::set<std::string>& guards) {
  for (const std::string& key : before) {
    if (!after.contains(key)) entries_.erase(key);
  }
  for (const std::string& key : after) {
    if (before.contains(key)) continue;
    entries_.set(key, {});
    if (is_guarded(static_cast<By>(key.front() - 'a')))
      guards.insert(guard_key_of(key.substr(0, key.find('\n') + 1)));
  }
}

void Index::replace(const std::string& /*id*/, const Volume* before, const Volume* after,
                    std::set<std::string>& guards) {
  refile(keys_of(before), keys_of(after), guards);
  queues_.replace(before, after);
  std::map<std::string, NodeLoad> changed;
  for (const auto& [volume, sign] : {std::pair{before, -1}, std::pair{after, 1}}) {
    if (volume == nullptr) continue;
    for (const record::Replica& replica : volume->replicas())
      add_load(changed.try_emplace(replica.node(), load_of(replica.node())).first->second, *volume, replica,
               sign);
  }
  for (const auto& [node, load] : changed) {
    if (load != load_of(node)) load.replicas == 0 ? loads_.erase(node) : loads_.set(node, load);
  }
}

void Index::replace(const std::string& /*id*/, const Backup* before, const Backup* after,
                    std::set<std::string>& guards) {
  refile(keys_of(before), keys_of(after), guards);
}

void Index::replace(const std::string& id, const record::EventLog* before, const record::EventLog* after,
                    std::set<std::string>& guards) {
  const auto keys = [&id](const record::EventLog* log) {
    Entries entries{id};
    if (log != nullptr) entries.add(By::kDeletedVolume, log->volume());
    return entries.keys;
  };
  refile(keys(before), keys(after), guards);
}

std::size_t Index::count(By what, std::string_view subject) const {
  const std::string prefix = prefix_for(what, subject);
  return entries_.rank(prefix + '\xff') - entries_.rank(prefix);
}

void Index::scan(By what, const Entry& after, const std::function<bool(const Entry&)>& visit) const {
  const std::string first = prefix_for(what, after.subject) + after.id + '\0';
  for (auto entry = entries_.lower_bound(first);
       entry != entries_.end() && entry->first.front() == first.front(); ++entry) {
    const std::size_t end = entry->first.find('\n');
    if (!visit({entry->first.substr(1, end - 1), entry->first.substr(end + 1)})) return;
  }
}

std::vector<std::string> Index::ids(By what, std::string_view subject, std::size_t limit) const {
  const std::string prefix = prefix_for(what, subject);
  if (reads_ != nullptr && is_guarded(what)) reads_->keys.insert(guard_key_of(prefix));
  std::vector<std::string> found;
  for (auto entry = entries_.lower_bound(prefix);
       entry != entries_.end() && entry->first.starts_with(prefix) && found.size() < limit; ++entry)
    found.push_back(entry->first.substr(prefix.size()));
  return found;
}

NodeLoad Index::load_of(const std::string& node) const {
  const NodeLoad* load = loads_.find(node);
  return load == nullptr ? NodeLoad{} : *load;
}

}  // namespace drover
