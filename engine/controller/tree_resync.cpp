#include "engine/controller/tree_resync.h"

#include <algorithm>
#include <set>

#include "engine/device/names.h"

namespace drover {
namespace {

// Longhorn's snapshots have no ids.
const std::string& key_of(const v1::LayerInfo& layer) {
  return layer.id().empty() ? layer.name() : layer.id();
}

// A blank one if there is none.
template <class Key>
const v1::LayerInfo& layer_with(const v1::ReplicaInfo& info, const std::string& value, Key key) {
  const auto found = std::ranges::find(info.layers(), value, key);
  return found == info.layers().end() ? v1::LayerInfo::default_instance() : *found;
}

const v1::LayerInfo& parent_of(const v1::ReplicaInfo& info, const v1::LayerInfo& layer) {
  return layer_with(info, layer.parent(), &v1::LayerInfo::name);
}

const v1::LayerInfo& head_parent_of(const v1::ReplicaInfo& info) {
  return parent_of(info, layer_with(info, kHeadName, &v1::LayerInfo::name));
}

bool has_layer(const v1::ReplicaInfo& info, const v1::LayerInfo& layer) {
  return layer.name().empty() || !layer_with(info, key_of(layer), key_of).name().empty();
}

std::set<std::string> kept_snapshots(const v1::ReplicaInfo& info) {
  std::set<std::string> keys;
  for (const v1::LayerInfo& layer : info.layers()) {
    if (!layer.removed()) keys.insert(key_of(layer));
  }
  return keys;
}

// No flush follows a snapshot or a revert until every member has made it, and no write either.
bool has_replaced_its_head(const v1::ReplicaInfo& newer, const v1::ReplicaInfo& older) {
  if (newer.flush_number() != older.flush_number() || !newer.head_is_empty()) return false;
  const v1::LayerInfo& old_parent = head_parent_of(older);
  if (key_of(head_parent_of(newer)) != key_of(old_parent)) return has_layer(newer, old_parent);
  // A revert to the latest snapshot leaves the tree as it was.
  return !old_parent.name().empty() && newer.head_is_new() && !older.head_is_new() && !older.head_is_empty();
}

Result<std::uint64_t> digest_of(const ReplicaLink& member, const v1::LayerInfo& layer) {
  v1::LayerRanges whole;
  whole.set_replica_id(member.id());
  whole.set_file_name(layer.file_name());
  whole.add_steps(0);
  whole.add_steps(round_up(layer.size(), kBlockBytes) / kBlockBytes);
  const v1::LayerDigestsResponse reply = TRY(member.client().layer_digests(whole));
  if (reply.digests_size() != 1) return fail(ErrorCode::kCorrupt, "{} has left out a digest", member.url());
  return reply.digests(0);
}

// The heads were flushed in the pause, so they are equal unless one is damaged.
Result<void> take_snapshot_of(const ResyncMember& model, const ReplicaLink& member) {
  const v1::LayerInfo& layer = head_parent_of(model.info);
  v1::SnapshotPrepareRequest prepare;
  v1::NewSnapshot& snapshot = *prepare.mutable_snapshot();
  snapshot.set_name(layer.name());
  snapshot.set_id(layer.id());
  snapshot.set_created(layer.created());
  *snapshot.mutable_labels() = layer.labels();
  snapshot.set_source(layer.source());
  snapshot.set_limit(kMaxSnapshotLimit);
  snapshot.set_hidden(!layer.user_created());
  TRY(member.client().prepare_snapshot(member.addressed(prepare)));
  v1::SnapshotCommitRequest commit;
  commit.set_snapshot_id(layer.id());
  TRY(member.client().commit_snapshot(member.addressed(commit)));
  if (TRY(digest_of(member, layer)) == TRY(digest_of(*model.link, layer))) return {};
  return fail(ErrorCode::kCorrupt, "its snapshot {} differs from the other replicas'", layer.name());
}

v1::SnapshotOrder order_about(const ReplicaLink& member, const v1::LayerInfo& layer) {
  v1::SnapshotOrder order;
  order.set_snapshot_name(layer.name());
  return member.addressed(order);
}

Result<void> replace_head_like(const ResyncMember& model, const ResyncMember& member) {
  if (!has_replaced_its_head(model.info, member.info)) return {};
  const v1::LayerInfo& layer = head_parent_of(model.info);
  if (has_layer(member.info, layer)) return member.link->client().revert(order_about(*member.link, layer));
  // A clone's first snapshot has come from elsewhere.
  const bool seals_its_head = layer.source().starts_with("vol://") &&
                              key_of(parent_of(model.info, layer)) == key_of(head_parent_of(member.info));
  return seals_its_head ? take_snapshot_of(model, *member.link) : Result<void>{};
}

Result<void> follow_sizes_and_removals(const std::vector<ResyncMember>& all, const ResyncMember& member) {
  const ReplicaLink& link = *member.link;
  v1::ReplicaExpandRequest expansion;
  std::set<std::string> removed;
  for (const ResyncMember& other : all) {
    expansion.set_size(std::max(expansion.size(), other.info.size()));
    for (const v1::LayerInfo& layer : other.info.layers()) {
      if (layer.removed()) removed.insert(key_of(layer));
    }
  }
  if (expansion.size() > member.info.size()) TRY(link.client().expand(link.addressed(expansion)));
  for (const v1::LayerInfo& layer : member.info.layers()) {
    if (!layer.removed() && removed.contains(key_of(layer)))
      TRY(link.client().remove_snapshot(order_about(link, layer)));
  }
  return {};
}

bool have_same_tree(const v1::ReplicaInfo& left, const v1::ReplicaInfo& right) {
  return left.size() == right.size() && kept_snapshots(left) == kept_snapshots(right) &&
         key_of(head_parent_of(left)) == key_of(head_parent_of(right));
}

// Every acknowledged change has reached all members, so a tree that most of them lack may be a damaged one.
void put_majority_first(std::vector<ResyncMember>& members, bool needs_unflushed_writes) {
  const auto speaks_for_most = [&](const ResyncMember& one) {
    const auto agrees = [&one](const ResyncMember& other) {
      return other.outcome && have_same_tree(one.info, other.info);
    };
    return one.outcome && (!needs_unflushed_writes || one.info.has_flushed_since_start()) &&
           2 * std::ranges::count_if(members, agrees) > std::ssize(members);
  };
  const auto model = std::ranges::find_if(members, speaks_for_most);
  if (model != members.end() && !have_same_tree(model->info, members.front().info))
    std::rotate(members.begin(), model, model + 1);
}

}  // namespace

Result<void> resync_trees(std::vector<ResyncMember>& members, bool needs_unflushed_writes) {
  const auto is_ahead = [&first = members.front().info](const ResyncMember& each) {
    return has_replaced_its_head(each.info, first) &&
           !(first.head_is_empty() && has_layer(first, head_parent_of(each.info)));
  };
  if (const auto ahead = std::ranges::find_if(members, is_ahead); ahead != members.end())
    std::rotate(members.begin(), ahead, ahead + 1);
  for (ResyncMember& member : members) {
    member.outcome = replace_head_like(members.front(), member);
    member.info = TRY(member.link->info());
  }
  for (ResyncMember& member : members) {
    if (member.outcome) member.outcome = follow_sizes_and_removals(members, member);
    member.info = TRY(member.link->info());
  }
  // Whatever has failed on the first, the others must be as it is.
  members.front().outcome = {};
  put_majority_first(members, needs_unflushed_writes);
  for (ResyncMember& member : members) {
    if (member.outcome && !have_same_tree(member.info, members.front().info))
      member.outcome = fail(ErrorCode::kRefused, "its snapshots differ after an unclean stop");
  }
  return {};
}

}  // namespace drover
