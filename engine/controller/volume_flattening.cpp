#include "engine/controller/volume_flattening.h"

#include <set>

#include "proto/flatten_rules.h"

namespace drover {
namespace {

using Names = google::protobuf::RepeatedPtrField<std::string>;

void unite(Names& all, const Names& more) {
  std::set<std::string> names{all.begin(), all.end()};
  names.insert(more.begin(), more.end());
  all.Assign(names.begin(), names.end());
}

// The members may have purged, or been linked, each in its own way. The worst of them counts.
void add_member(v1::Dependencies& all, const v1::Dependencies& member) {
  all.set_depth(std::max(all.depth(), member.depth()));
  if (all.nearest_level() == 0 ||
      (member.nearest_level() > 0 && member.nearest_level() < all.nearest_level()))
    all.set_nearest_level(member.nearest_level());
  all.set_farthest_level(std::max(all.farthest_level(), member.farthest_level()));
  unite(*all.mutable_shared_layers(), member.shared_layers());
  unite(*all.mutable_awaited_layers(), member.awaited_layers());
  // Sources matter only to a member that is filling.
  v1::FlattenOrder order = member.order();
  if (!member.filling()) *order.mutable_sources() = all.order().sources();
  if (!all.filling() && all.has_order()) *all.mutable_order()->mutable_sources() = order.sources();
  if (!are_same(all.order(), order)) all.clear_order();
  all.set_filling(all.filling() || member.filling());
  all.set_working(all.working() || member.working());
  if (member.bytes_total() - member.bytes_done() > all.bytes_total() - all.bytes_done()) {
    all.set_bytes_done(member.bytes_done());
    all.set_bytes_total(member.bytes_total());
  }
  if (all.trouble().empty()) all.set_trouble(member.trouble());
  if (all.error().empty()) all.set_error(member.error());
}

}  // namespace

Result<void> VolumeFlattening::set_order(const v1::FlattenOrder& order) {
  TRY(volume_.healthy_set());
  // A rebuild starts a purge when it ends.
  const Result<Activities::Token> purging = volume_.activities.enter(Activity::kPurge, {});
  return volume_.tell_all([&](const ReplicaLink& member) {
    v1::FlattenSetRequest request;
    *request.mutable_order() = order;
    request.set_to_host(member.address().host);
    request.set_may_purge(static_cast<bool>(purging));
    return member.client().set_flatten(member.addressed(request));
  });
}

Result<v1::Dependencies> VolumeFlattening::dependencies() {
  const bool was_rebuilding = volume_.activities.has(Activity::kRebuild);
  const auto active = TRY(volume_.healthy_set());
  std::optional<v1::Dependencies> all;
  bool is_partial = false;
  for (const auto& [link, result] : on_each(active->members, [](const ReplicaLink& member) {
         return member.client().dependencies(member.attachment());
       })) {
    if (!result && link->is_lost()) {
      is_partial = true;
      continue;
    }
    all ? add_member(*all, TRY(result)) : void(all = TRY(result));
  }
  if (!all) return connection_loss();
  all->set_provisional(is_partial || was_rebuilding || volume_.activities.has(Activity::kRebuild) ||
                       volume_.replicas.active()->members != active->members);
  return *all;
}

}  // namespace drover
