#include "manager/node/space_survey.h"

#include <sys/stat.h>

#include "engine/replica/file_names.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kSettlingDelay = std::chrono::milliseconds{250};
constexpr Duration kShortestRound = std::chrono::seconds{5};
// The running replicas are measured so rarely that it takes this small a part of the time.
constexpr int kRoundsPerMeasurement = 500;
constexpr std::uint64_t kStatBlockBytes = 512;

// A layer's map, checksums and record have its name, with an ending.
std::string layer_of(const std::string& file) {
  constexpr std::string_view kEnding = ".img";
  const std::size_t found = file.rfind(kEnding);
  return found == std::string::npos ? "" : file.substr(0, found + kEnding.size());
}

}  // namespace

void SpaceSurvey::note_replica(const std::string& name, bool is_running) {
  const MutexLock lock{mutex_};
  due_.insert(name);
  is_running ? void(running_.insert(name)) : void(running_.erase(name));
  has_work_.notify_one();
}

std::optional<v1::ReplicaSpace> SpaceSurvey::find(const std::string& name) {
  const MutexLock lock{mutex_};
  const auto found = results_.find(name);
  return found == results_.end() ? std::nullopt : std::optional{found->second};
}

void SpaceSurvey::run(const std::stop_token& stop) {
  for (Clock::time_point next_round = monotonic_now() + kShortestRound;;) {
    MutexLock lock{mutex_};
    has_work_.wait_until(lock, stop, next_round, [this]() REQUIRES(mutex_) { return !due_.empty(); });
    std::set<std::string> due = std::exchange(due_, {});
    const bool is_round = monotonic_now() >= next_round;
    if (is_round) due.insert(running_.begin(), running_.end());
    lock.unlock();

    const Duration began = this_task().runtime().processor_time();
    while (!due.empty() && !stop.stop_requested()) measure(due.extract(due.begin()).value(), due);
    const Duration spent = this_task().runtime().processor_time() - began;
    if (is_round)
      next_round = monotonic_now() + std::clamp<Duration>(kRoundsPerMeasurement * spent, kShortestRound,
                                                          std::chrono::minutes{2});
    if (!sleep_until(monotonic_now() + kSettlingDelay, stop)) return;
  }
}

void SpaceSurvey::recount_shared(const std::string& name, const std::vector<StoredFile>& before,
                                 const std::vector<StoredFile>& after, std::set<std::string>& due) {
  const auto has = [](const std::vector<StoredFile>& files, const StoredFile& file) {
    return std::ranges::count(files, file.inode, &StoredFile::inode) > 0;
  };
  for (const StoredFile& file : before) {
    if (has(after, file) || !files_.contains(file.inode)) continue;
    SharedFile& known = files_.at(file.inode);
    known.holders.erase(name);
    if (known.holders.size() == 1) due.insert(*known.holders.begin());
    if (!known.holders.empty()) continue;
    shared_bytes_ -= known.bytes;
    files_.erase(file.inode);
  }
  for (const StoredFile& file : after) {
    SharedFile& known = files_[file.inode];
    if (known.holders.size() == 1 && !known.holders.contains(name)) due.insert(*known.holders.begin());
    known.holders.insert(name);
    const std::uint64_t bytes = file.is_shared ? file.bytes : 0;
    shared_bytes_ += bytes - std::exchange(known.bytes, bytes);
  }
}

v1::ReplicaSpace SpaceSurvey::describe(const std::string& name, Measured& replica) const {
  v1::ReplicaSpace space;
  std::map<std::string, std::uint64_t> exclusive_layers;
  std::map<std::string, v1::ReplicaSpace::Snapshot> snapshots;
  for (const StoredFile& file : replica.files) {
    file.is_shared ? space.set_shared_bytes(space.shared_bytes() + file.bytes)
                   : space.set_exclusive_bytes(space.exclusive_bytes() + file.bytes);
    const std::optional<std::string> snapshot = snapshot_of_layer(layer_of(file.name));
    if (!snapshot || !is_utf8(*snapshot)) continue;
    if (file.is_shared)
      snapshots[*snapshot].set_shared_bytes(snapshots[*snapshot].shared_bytes() + file.bytes);
    if (!file.is_shared) exclusive_layers[layer_of(file.name)] += file.bytes;
  }
  std::erase_if(exclusive_layers, [&](const auto& layer) {
    return snapshots.contains(snapshot_of_layer(layer.first).value_or(""));
  });
  if (!exclusive_layers.empty()) {
    const auto freed = replica.snapshots.freed_by_deletion(real_file_system(), replicas_path_ + "/" + name,
                                                           exclusive_layers);
    if (!freed) replica.fingerprint.clear();  // It was changing, and is tried again.
    for (const auto& [snapshot, bytes] : freed ? *freed : std::map<std::string, std::uint64_t>{})
      snapshots[snapshot].set_exclusive_bytes(bytes);
  }
  for (auto& [snapshot, figures] : snapshots) {
    figures.set_name(snapshot);
    *space.add_snapshots() = std::move(figures);
  }
  return space;
}

void SpaceSurvey::measure(const std::string& name, std::set<std::string>& due) {
  const std::string directory = replicas_path_ + "/" + name;
  const Result<std::vector<std::string>> listed = real_file_system().list(directory);
  std::vector<StoredFile> files;
  std::string fingerprint;
  for (const std::string& file : listed ? *listed : std::vector<std::string>{}) {
    struct stat found{};
    if (::lstat(fmt::format("{}/{}", directory, file).c_str(), &found) != 0 || !S_ISREG(found.st_mode))
      continue;
    files.push_back({file, found.st_ino, found.st_blocks * kStatBlockBytes, found.st_nlink > 1});
    fingerprint += fmt::format("{} {} {} {}.{}\n", found.st_ino, found.st_blocks, found.st_nlink > 1,
                               found.st_mtim.tv_sec, found.st_mtim.tv_nsec);
  }

  Measured& replica = measured_[name];
  if (listed && fingerprint == replica.fingerprint) return;
  recount_shared(name, replica.files, files, due);
  replica.files = std::move(files);
  replica.fingerprint = std::move(fingerprint);
  v1::ReplicaSpace space = describe(name, replica);
  if (!listed) measured_.erase(name);

  MutexLock lock{mutex_};
  listed ? void(results_[name] = std::move(space)) : void(results_.erase(name));
  lock.unlock();
  on_change_(name);
}

}  // namespace drover
