// What a linked, lazy or shallow volume has in common with others, and cutting that.
#include "manager/messages/names.h"
#include "manager/model/backup_target.h"
#include "manager/reconcile/queue.h"
#include "proto/flatten_rules.h"
#include "sparse/transfer/progress.h"

namespace drover {
namespace {

// A read that waits for the source is to show in the record well before it fails.
constexpr Duration kOriginCheckInterval = std::chrono::seconds{1};
constexpr Duration kFlattenCheckInterval = std::chrono::milliseconds{100};

using Names = std::set<std::string>;

bool is_shared_with_another(const VolumePass& pass, const std::string& layer) {
  return std::ranges::any_of(pass.world.records.index.ids(By::kSharedLayer, layer, 2),
                             [&pass](const std::string& id) { return id != pass.volume.id; });
}

// It may come back, with what it had in common with others when it left.
bool has_absent_replica(const Volume& volume) {
  return std::ranges::any_of(volume.replicas(),
                             [](const record::Replica& each) { return each.joined() && !each.current(); });
}

void note_shared_layers(VolumePass& pass, const v1::Dependencies& dependencies) {
  record::VolumeStatus& status = pass.volume.status;
  Names shared{dependencies.shared_layers().begin(), dependencies.shared_layers().end()};
  if (dependencies.provisional() || has_absent_replica(pass.volume) || pass.has_departing_replica())
    shared.insert(status.shared_layers().begin(), status.shared_layers().end());
  status.mutable_shared_layers()->Assign(shared.begin(), shared.end());
  Names awaited{status.awaited_layers().begin(), status.awaited_layers().end()};
  for (const std::string& layer : dependencies.awaited_layers()) {
    if (!awaited.contains(layer) && is_shared_with_another(pass, layer)) awaited.insert(layer);
  }
  status.mutable_awaited_layers()->Assign(awaited.begin(), awaited.end());
}

// The filesystem counts the references. This only tells when a purge will find the last one gone.
void release_awaited_layers(VolumePass& pass) {
  record::VolumeStatus& status = pass.volume.status;
  erase_where(*status.mutable_awaited_layers(), [&](const std::string& layer) {
    const bool is_free =
        !std::ranges::binary_search(status.shared_layers(), layer) || !is_shared_with_another(pass, layer);
    if (is_free) status.set_purge_wanted(true);
    return is_free;
  });
}

void end_flatten(Flatten& flatten, const Reason& error) {
  flatten.end(outcome_given(error), error);
  flatten.status.clear_slot();
  if (is_given(error)) return;
  flatten.status.set_progress(100);
  flatten.status.set_bytes_done(flatten.status.bytes_total());
}

void follow_flatten(Flatten& flatten, const v1::Dependencies& dependencies) {
  if (is_flattened(dependencies, flatten.spec.level())) return end_flatten(flatten, {});
  if (!dependencies.error().empty() && dependencies.order().level() == flatten.spec.level() &&
      flatten.status.slot().running())
    return end_flatten(flatten, peer_error(dependencies.error()));
  set_error(flatten.status, peer_error(dependencies.trouble()));
  if (dependencies.bytes_total() == 0) return;
  flatten.status.set_progress(Progress{dependencies.bytes_done(), dependencies.bytes_total()}.percent());
  flatten.status.set_bytes_done(dependencies.bytes_done());
  flatten.status.set_bytes_total(dependencies.bytes_total());
}

// It runs on every replica, so it needs a turn on each of their nodes.
void queue_flatten(VolumePass& pass, Flatten& flatten) {
  record::QueueSlot& slot = *flatten.status.mutable_slot();
  if (slot.running()) {
    // With an error it keeps nobody waiting.
    if (!pass.is_serving() && pass.has_passed(slot.since(), kTimeout))
      set_error(flatten.status, because(Reason::FLATTEN_NOT_ATTACHED));
    return;
  }
  // It would slow down the attach and the first reads that are likely to follow the clone.
  if (pass.volume.status.has_lingering_since()) return;
  record::QueueSlot granted = slot;
  for (const record::Replica& replica : pass.volume.replicas()) {
    if (!is_usable(replica)) continue;
    granted = slot;
    pass.explain(await_slot(pass, Transfer::kClone, replica.node(), granted));
    if (!granted.running()) break;
  }
  slot = granted;
}

v1::FlattenOrder wanted_order(const VolumePass& pass, const v1::Dependencies& dependencies) {
  v1::FlattenOrder order;
  for (const record::Replica* source : origin_replicas(pass)) order.add_sources("tcp://" + source->address());
  if (!pass.volume.status.origin().backup_id().empty())
    order.add_sources(text_of(pass.world.records.backup_target));
  std::sort(order.mutable_sources()->begin(), order.mutable_sources()->end());
  if (order.sources().empty() || (!dependencies.filling() && !is_shallow(pass.volume)))
    *order.mutable_sources() = dependencies.order().sources();
  if (const Flatten& flatten = pass.volume.flatten; flatten.status.slot().running()) {
    order.set_fill(true);
    order.set_level(flatten.spec.level());
    order.set_rate(flatten.spec.rate());
  }
  return order;
}

}  // namespace

std::vector<const record::Replica*> origin_replicas(const VolumePass& pass) {
  std::vector<const record::Replica*> replicas;
  const Volume* origin = find_in(pass.world.records.volumes, pass.volume.status.origin().volume_id());
  if (origin == nullptr) return replicas;
  for (const record::Replica& replica : origin->replicas()) {
    // A process outlives its agent, and its record may not have its new address yet.
    const v1::ProcessInfo* process = pass.world.process(replica.node(), replica.name());
    const bool may_answer = pass.world.is_ready(replica.node())
                                ? pass.is_running(replica) && process->address() == replica.address()
                                : replica.pid() != 0 && !replica.has_failed_at();
    if ((replica.current() || replica.joined()) && !replica.address().empty() && may_answer)
      replicas.push_back(&replica);
  }
  // A stale one has the same snapshot or none of that id, so it is better than nothing.
  if (std::ranges::any_of(replicas, &record::Replica::current))
    std::erase_if(replicas, std::not_fn(&record::Replica::current));
  return replicas;
}

void observe_dependencies(VolumePass& pass) {
  Volume& volume = pass.volume;
  if (volume.status.has_origin()) volume.status.mutable_origin()->clear_trouble();
  if (pass.is_serving()) {
    const v1::Dependencies& dependencies = pass.report->dependencies();
    volume.status.set_depth(dependencies.depth());
    volume.status.set_clone_depth(dependencies.farthest_level());
    pass.volume.status.set_nearest_level(dependencies.nearest_level());
    note_shared_layers(pass, dependencies);
    if (volume.status.has_origin()) volume.status.mutable_origin()->set_trouble(dependencies.trouble());
  }
  release_awaited_layers(pass);
}

void decide_flatten(VolumePass& pass) {
  Volume& volume = pass.volume;
  if (lacks_content(volume)) return;
  if (const record::Origin& origin = volume.status.origin(); !origin.trouble().empty())
    pass.explain(because(Reason::FETCH_FAILING, text_of(origin), peer_error(origin.trouble())));
  if (pass.is_serving() && !is_shallow(volume)) {
    if (volume.status.has_origin() && is_flattened(pass.report->dependencies(), 0) &&
        !has_absent_replica(volume)) {
      volume.status.clear_origin();
      // A base that was arriving could not be merged.
      pass.volume.status.set_purge_wanted(true);
    }
    if (is_flattening(volume)) follow_flatten(volume.flatten, pass.report->dependencies());
  }
  if (is_flattening(volume)) queue_flatten(pass, volume.flatten);
}

void drive_flatten(VolumePass& pass) {
  const Volume& volume = pass.volume;
  if (!pass.is_serving() || lacks_content(volume) || !(relies_on_source(volume) || is_flattening(volume)))
    return;
  const v1::Dependencies& dependencies = pass.report->dependencies();
  const v1::FlattenOrder order = wanted_order(pass, dependencies);
  const bool is_running = volume.flatten.status.slot().running();
  const bool is_idle = is_running && !dependencies.working() && !dependencies.provisional();
  if (!dependencies.has_order() || !are_same(dependencies.order(), order) || is_idle)
    pass.tell_controller({is_running ? StepKind::kFlatten : StepKind::kSetSources}, order);
  if (is_running || volume.status.has_origin())
    pass.wake_in(is_running ? kFlattenCheckInterval : kOriginCheckInterval);
}

}  // namespace drover
