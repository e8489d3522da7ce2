#include "manager/node/node_reporter.h"

#include <filesystem>

#include "sparse/base/random.h"

namespace drover {
namespace {

constexpr Duration kHeartbeat = std::chrono::seconds{2};
constexpr Duration kImageProgressInterval = std::chrono::milliseconds{250};

}  // namespace

void PendingChanges::add(const std::string& name) {
  const MutexLock lock{mutex_};
  if (!name.empty()) names_.insert(name);
  signal_.notify();
}

std::set<std::string> PendingChanges::take() {
  const MutexLock lock{mutex_};
  return std::exchange(names_, {});
}

NodeReporter::NodeReporter(const DataDirectory& directory, ReplicaStore& replicas, InstanceTable& instances,
                           ImageStore& images, PendingChanges& pending)
    : directory_{directory},
      replicas_{replicas},
      instances_{instances},
      images_{images},
      pending_{pending},
      log_{random_uuid()},
      survey_{directory.replicas_path(), [&pending](const std::string& name) { pending.add(name); }} {}

Result<void> NodeReporter::look_at(std::set<std::string> names, bool at_everything) {
  const std::map<std::string, v1::ImageCopy> images = images_.list();
  for (const auto& [name, image] : images) names.insert(name);
  is_fetching_image_ = std::ranges::any_of(
      images, [](const auto& image) { return image.second.state() == v1::ImageCopy::PREPARING; });
  if (at_everything) {
    names.merge(TRY(replicas_.names()));
    names.merge(instances_.names());
    std::ranges::copy(log_.names(), std::inserter(names, names.end()));
    instances_.trim_logs();
  }

  std::map<std::string, NodeResource> found;
  for (const std::string& name : names) {
    NodeResource& resource = found[name];
    // First, so that a replica which is seen to have stopped is described as it was left.
    resource.process = instances_.find(name);
    replicas_.describe(name, resource);
    if (resource.directory) resource.space = survey_.find(name);
    if (const auto image = images.find(name); image != images.end()) resource.image = image->second;
  }
  // What a bare mount point holds must not pass for the loss of the replicas.
  TRY(directory_.check_in_place());

  for (auto& [name, resource] : found) {
    const bool is_running = resource.directory && resource.process;
    if (!log_.put(name, std::move(resource))) continue;
    survey_.note_replica(name, is_running);
    pending_.add();
  }
  return {};
}

Result<v1::NodeReport> NodeReporter::report(const v1::NodeVersion& known) {
  const MutexLock lock{mutex_};
  const bool at_everything = known.run_id().empty() || monotonic_now() >= next_scan_;
  const Result<void> looked = look_at(pending_.take(), at_everything);
  if (!looked || at_everything) next_scan_ = looked ? monotonic_now() + kHeartbeat : Clock::time_point{};
  TRY(looked);

  v1::NodeReport report = log_.report_since(known);
  std::error_code error;
  const std::filesystem::space_info space = std::filesystem::space(directory_.replicas_path(), error);
  if (error) return fail_errno(error.value(), "measure {}", directory_.replicas_path());
  report.set_disk_id(directory_.disk_id());
  report.set_capacity_bytes(space.capacity);
  report.set_free_bytes(space.available);
  report.set_shared_bytes(survey_.shared_bytes());
  return report;
}

void NodeReporter::note_discard(const std::string& name) {
  const MutexLock lock{mutex_};
  log_.note_discard(name);
}

Result<void> NodeReporter::check_not_discarded_since(const std::string& name, const v1::NodeVersion& known) {
  const MutexLock lock{mutex_};
  return log_.check_not_discarded_since(name, known);
}

Result<v1::NodeReport> NodeReporter::watch(const v1::NodeVersion& known, const std::stop_token& stop) {
  for (const Clock::time_point deadline = monotonic_now() + kHeartbeat;;) {
    const std::uint64_t seen = pending_.version();
    v1::NodeReport now = TRY(report(known));
    const bool is_news = now.version().run_id() != known.run_id() || now.version().number() != known.number();
    if (is_news || monotonic_now() >= deadline || stop.stop_requested()) return now;
    pending_.wait(seen, stop, is_fetching_image_ ? monotonic_now() + kImageProgressInterval : deadline);
  }
}

}  // namespace drover
