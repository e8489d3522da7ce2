#include "engine/controller/replica_rebuild.h"

#include "engine/concurrency/failover.h"
#include "engine/controller/source_choice.h"
#include "sparse/base/backoff.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

// A replica that has just been started may not be listening yet.
constexpr Duration kTargetTimeout = std::chrono::seconds{3};
constexpr BackoffPolicy kTargetBackoff{std::chrono::milliseconds{10}, std::chrono::milliseconds{250}, 1.25};

const v1::LayerInfo* find_layer(const v1::ReplicaInfo& info, const std::string& name) {
  const auto found = std::ranges::find(info.layers(), name, &v1::LayerInfo::name);
  return found == info.layers().end() ? nullptr : &*found;
}

}  // namespace

std::vector<const v1::LayerInfo*> live_chain(const v1::ReplicaInfo& info) {
  std::vector<const v1::LayerInfo*> chain;
  for (const auto* layer = find_layer(info, kHeadName);
       layer != nullptr && std::ssize(chain) < info.layers_size();
       layer = find_layer(info, layer->parent())) {
    chain.push_back(layer);
  }
  return chain;
}

Link member_at(const ActiveSet& active, const HostPort& address) {
  const auto found = std::ranges::find(active.members, address, &ReplicaLink::address);
  return found == active.members.end() ? nullptr : *found;
}

// From here on the target gets every write, and all that came before is in sealed layers.
Result<void> ReplicaRebuild::join() {
  const ChangePermit permit = TRY(volume_.begin_change(Activity::kRebuild));
  v1::NewSnapshot seal = volume_.new_snapshot("");
  seal.set_hidden(true);
  const WriteThrottle::Hold slowed = TRY(volume_.mirror.drain());
  for (bool needs_seal = !TRY(volume_.member_info()).head_is_empty();; needs_seal = true) {
    if (needs_seal) TRY(snapshots_.prepare(seal, false));
    const auto paused = volume_.mirror.pause();
    if (needs_seal) TRY(snapshots_.commit(seal, false));
    const v1::ReplicaInfo info = TRY(volume_.member_info());
    // A write has come just before the pause, and preparing is too slow for a pause.
    if (!needs_seal && !info.head_is_empty()) continue;
    if (const auto chain = live_chain(info); chain.size() > 1) *pull_.mutable_anchor() = *chain[1];
    return volume_.replicas.admit(target_);
  }
}

Result<void> ReplicaRebuild::pull_from_members(Job& job, const std::stop_token& stop) {
  const auto bytes_done = [&]() -> std::uint64_t {
    const auto status = target_->client().rebuild_status(target_->attachment());
    if (status) job.report({status->bytes_done(), status->bytes_total()});
    return status ? status->bytes_done() : 0;
  };
  const auto active = volume_.replicas.active();
  TRY(active->health);
  const FailoverRules rules{
      [&](const Error& error) { return is_own_fault(error) || stop.stop_requested() || target_->is_lost(); },
      bytes_done};
  std::vector<Link> sources = active->members;
  prefer(sources, request_.preferred_source(), &ReplicaLink::url);
  // One whose base is still arriving would hand on only the map of that.
  std::vector<Link> filling;
  std::erase_if(sources, [&filling](const Link& source) {
    const Result<v1::ReplicaInfo> info = source->info();
    if (info && info->base().layer_id().empty()) return false;
    filling.push_back(source);
    return true;
  });
  std::vector<v1::Peer> whole;
  std::ranges::transform(sources, std::back_inserter(whole), &ReplicaLink::as_peer);
  std::ranges::copy(filling, std::back_inserter(sources));
  Result<void> pulled = with_failover(
      sources,
      [&](const Link& source) -> Result<void> {
        job.set_detail(source->url());
        *pull_.mutable_source() = source->as_peer();
        pull_.clear_helpers();
        for (const v1::Peer& helper : helpers_for(pull_.source(), whole, pull_.to_host()))
          *pull_.add_helpers() = helper;
        const NestedStop until{stop, source->lost()};
        return source->explain(target_->client(until.token()).pull_rebuild(target_->addressed(pull_)))
            .while_doing("copy from " + source->url());
      },
      rules);
  bytes_done();
  return target_->explain(std::move(pulled));
}

Result<void> ReplicaRebuild::finish() {
  const ChangePermit permit = TRY(volume_.begin_change(Activity::kRebuild));
  const WriteThrottle::Hold slowed = TRY(volume_.mirror.drain());
  TRY(volume_.mirror.run({BlockOperation::kFlush}));  // Leaves little to sync during the pause.
  const auto paused = volume_.mirror.pause();
  TRY(volume_.flush_under_new_number());
  // If it has missed a write, it must stay marked as incomplete.
  if (volume_.replicas.active()->rebuilding != target_) return connection_loss();
  TRY(target_->explain(target_->client().finish_rebuild(target_->attachment())));
  return volume_.replicas.promote(target_);
}

Result<void> ReplicaRebuild::run(Job& job, const std::stop_token& stop) {
  const v1::ReplicaInfo candidate =
      TRY(retry_while_unavailable(kTargetBackoff, kTargetTimeout, stop,
                                  [client = ReplicaClient{address_}.until(stop)] { return client.get(); }));
  // What it holds is taken apart only once the members have shown that they can stand in for it.
  if (member_at(*TRY(volume_.healthy_set()), address_)) return {};
  TRY(volume_.replicas.check_rebuild_target(candidate, request_.force()));
  TRY(volume_.check_complete());
  TRY(volume_.mirror.run({BlockOperation::kFlush}));
  target_ = TRY(volume_.replicas.begin_rebuild(address_, candidate, TRY(volume_.member_info()), stop));

  pull_.set_to_host(address_.host);
  pull_.set_rate(request_.rate());
  pull_.set_neighbour(request_.neighbour());
  Result<void> outcome = volume_.tell_all(
      [&stop](const ReplicaLink& member) { return member.client(stop).stop_purge(member.attachment()); });
  if (outcome) outcome = join();
  if (outcome) outcome = pull_from_members(job, stop);
  if (outcome) outcome = finish();
  if (!outcome) std::ignore = volume_.replicas.drop(target_, outcome.error());
  // It takes up a purge that the rebuild stopped, and keeps hidden snapshots from piling up.
  if (!volume_.closing().stop_requested())
    log_if_failed(volume_.tell_all(
        [](const ReplicaLink& member) { return member.client().purge(member.attachment()); }));
  return outcome;
}

}  // namespace drover
