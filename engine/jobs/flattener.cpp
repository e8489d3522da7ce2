#include "engine/jobs/flattener.h"

#include "engine/jobs/messages.h"
#include "engine/jobs/restore.h"
#include "engine/replica/copy_plans.h"
#include "engine/rpc/job_status.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/transfer/rate_limiter.h"

namespace drover {
namespace {

// Between two flushes of the slices that reads have fetched, which bounds what a kill loses of them, and
// between two tries at a source that fails.
constexpr Duration kFillInterval = std::chrono::milliseconds{250};

bool has_layers_to_flatten(const Catalog& catalog) {
  return std::ranges::any_of(catalog.layers, [&catalog](const auto& layer) {
    return is_to_be_flattened(catalog, layer.second.record);
  });
}

void describe_tree(const Catalog& catalog, v1::Dependencies& dependencies) {
  dependencies.set_depth(static_cast<std::uint32_t>(catalog.chain_to(catalog.volume.head_parent).size()));
  for (const auto& [name, entry] : catalog.layers) {
    const auto level = static_cast<std::uint32_t>(entry.record.level);
    if (level == 0) continue;
    dependencies.set_nearest_level(
        dependencies.nearest_level() == 0 ? level : std::min(level, dependencies.nearest_level()));
    dependencies.set_farthest_level(std::max(level, dependencies.farthest_level()));
  }
}

}  // namespace

Flattener::Flattener(Replica& replica, Checksummer& checksummer, Purger& purger, ReplicaCounters& counters,
                     HostPort address)
    : replica_{replica}, checksummer_{checksummer}, purger_{purger}, counters_{counters} {
  replica.layers.read_bases_with(
      [this, address = std::move(address)](const VolumeRecord& volume) -> BaseReader {
        const MutexLock lock{origin_mutex_};
        origin_ = is_from_backup(volume.base) ? make_backup_origin(volume.base)
                                              : make_snapshot_origin(volume.base, address);
        log_if_failed(origin_->follow(volume.flatten));
        return [origin = origin_, &counters = counters_](std::span<const Range> ranges, MutableBytes into,
                                                         const std::stop_token& stop) -> Result<void> {
          TRY(origin->read(ranges, into, stop));
          counters.add_base_read(into.size());
          return {};
        };
      });
  start();
}

std::shared_ptr<BaseOrigin> Flattener::origin() {
  const MutexLock lock{origin_mutex_};
  return origin_;
}

void Flattener::start() {
  const MutexLock lock{mutex_};
  start_locked();
}

void Flattener::start_locked() {
  job_.reset();
  const VolumeRecord volume = replica_.catalog().volume;
  if (is_closed_ || volume.base.layer_id.empty()) return;
  log_if_failed(origin()->follow(volume.flatten));
  if (!volume.rebuilding)
    job_ = std::make_unique<Job>("flatten", replica_.signals().changes,
                                 std::bind_front(&Flattener::keep_filling, this));
}

void Flattener::stop() {
  const MutexLock lock{mutex_};
  job_.reset();
}

void Flattener::close() {
  const MutexLock lock{mutex_};
  is_closed_ = true;
  replica_.layers.read_bases_with(nullptr);
  job_.reset();
}

Result<void> Flattener::advance(const std::shared_ptr<FillingLayer>& base, Job& job,
                                const std::stop_token& stop) {
  SliceFetcher& fetcher = base->fetcher();
  const std::uint64_t seen = fetcher.fetches().version();
  if (base->is_whole()) return replica_.base.finish();
  if (const FlattenOrder order = replica_.catalog().volume.flatten; order.fill) {
    const auto on_progress = [&](Progress /*sent*/) {
      job.set_detail("");
      fetcher.note_outcome({});
      job.report(base->progress());
    };
    ReplicaCounters::Transfer counted{counters_, "flatten"};
    return origin()->fill(base, order, on_progress, counted.handler(), stop);
  }
  job.report(base->progress());
  if (!fetcher.last_error().empty()) {
    fetcher.note_outcome(origin()->read({}, {}, stop));
    replica_.signals().changes.notify();
  } else if (!base->has_unflushed()) {
    fetcher.fetches().wait(seen, stop);
  }
  return sleep_until(monotonic_now() + kFillInterval, stop);
}

Result<void> Flattener::keep_filling(Job& job, const std::stop_token& stop) {
  while (const std::shared_ptr<FillingLayer> base = replica_.base.get()) {
    Result<void> outcome = advance(base, job, stop);
    if (stop.stop_requested()) return cancelled();
    if (Result<void> flushed = base->has_unflushed() ? base->flush() : Result<void>{}; outcome)
      outcome = flushed;
    if (!outcome && job.status().detail.empty()) log_warning("fill the base: {}", outcome.error().message());
    job.set_detail(outcome ? "" : outcome.error().message());
    if (!outcome) TRY(sleep_until(monotonic_now() + kFillInterval, stop));
  }
  log_info("all of the base has arrived");
  checksummer_.wake();
  return {};
}

Result<void> Flattener::take_order(const v1::FlattenSetRequest& request) {
  TRY(check_rate(request.order().rate()));
  for (const std::string& source : request.order().sources()) {
    if (!parse_backup_target(source)) TRY(parse_host_port(source));
  }
  const MutexLock lock{mutex_};
  const FlattenOrder before = replica_.catalog().volume.flatten;
  FlattenOrder order = from_message(request.order(), request.to_host());
  if (order.sources.empty()) order.sources = before.sources;
  if (order != before) {
    TRY(replica_.layers.amend([&order](VolumeRecord& volume) { volume.flatten = order; }));
    start_locked();
  }
  const bool is_new_copy = order.level != before.level || order.rate != before.rate;
  if (request.may_purge() && has_layers_to_flatten(replica_.catalog()) &&
      (is_new_copy || !purger_.is_running()))
    purger_.start();
  return {};
}

Result<v1::Dependencies> Flattener::dependencies() {
  const MutexLock lock{mutex_};
  // Before the tree, so that a copy which has ended is never seen with its layers still shared.
  const v1::JobStatus purge = purger_.status();
  const Catalog catalog = replica_.catalog();
  const SharedLayers shared = TRY(replica_.links.shared_layers());
  v1::Dependencies dependencies;
  describe_tree(catalog, dependencies);
  dependencies.mutable_shared_layers()->Add(shared.all.begin(), shared.all.end());
  dependencies.mutable_awaited_layers()->Add(shared.holding_up_purge.begin(), shared.holding_up_purge.end());
  *dependencies.mutable_order() = to_message(catalog.volume.flatten);
  dependencies.set_filling(!catalog.volume.base.layer_id.empty());
  Progress progress;
  if (const std::shared_ptr<FillingLayer> base = replica_.base.get()) {
    progress = base->progress();
    const std::string last_error = base->fetcher().last_error();
    dependencies.set_trouble(printable(last_error.empty() && job_ ? job_->status().detail : last_error));
    dependencies.set_working(catalog.volume.flatten.fill);
  } else if (has_layers_to_flatten(catalog)) {
    progress = purger_.flatten_progress();
    dependencies.set_working(purge.state() == kJobInProgress);
    dependencies.set_error(purge.error());
  }
  dependencies.set_bytes_done(progress.done);
  dependencies.set_bytes_total(progress.total);
  return dependencies;
}

}  // namespace drover
