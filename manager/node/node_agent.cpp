#include "manager/node/node_agent.h"

#include <filesystem>
#include <set>

#include "engine/process/subprocess.h"
#include "engine/replica/create_replica.h"
#include "engine/replica/data_map.h"
#include "manager/model/json.h"
#include "manager/model/names.h"
#include "manager/model/node_room.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"
#include "sparse/net/allowed_paths.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

constexpr Duration kHeartbeat = std::chrono::seconds{2};
constexpr Duration kProgressInterval = std::chrono::milliseconds{250};
// Enough to start the processes that remove a detached volume's snapshot.
constexpr std::uint64_t kBallastBytes = 256 * kKiB;
constexpr std::uint32_t kMaxMapCells = 1024;

Result<void> check_name(const std::string& name) { return check_record_name(name, kMaxDerivedNameBytes); }

std::vector<std::string> engine_arguments(const std::string& program, const v1::ProcessSpec& spec) {
  const v1::ProcessSpec::Controller& controller = spec.controller();
  const bool is_reader = !controller.snapshot().empty();
  std::vector<std::string> arguments{program, is_reader ? "reader" : "controller", controller.volume(),
                                     "--instance=" + spec.name()};
  for (const std::string& replica : controller.replicas()) arguments.push_back("--replica=tcp://" + replica);
  if (controller.source_wait_seconds() > 0)
    arguments.push_back(fmt::format("--source-wait={}", controller.source_wait_seconds()));
  if (is_reader) {
    arguments.push_back("--snapshot-name=" + controller.snapshot());
    if (!controller.snapshot_id().empty()) arguments.push_back("--snapshot-id=" + controller.snapshot_id());
    return arguments;
  }
  arguments.push_back(fmt::format("--generation={}", controller.generation()));
  if (controller.least_epoch() > 0)
    arguments.push_back(fmt::format("--least-epoch={}", controller.least_epoch()));
  if (controller.salvage()) arguments.emplace_back("--salvage");
  return arguments;
}

}  // namespace

NodeAgent::NodeAgent(AgentOptions options, std::unique_ptr<DataDirectory> directory)
    : options_{std::move(options)},
      directory_{std::move(directory)},
      ballast_{options_.data_directory + "/ballast", kBallastBytes},
      processes_{options_.data_directory, [this] { note_change(); }},
      images_{options_.data_directory + "/images", options_.host, [this] { note_change(); }} {
  reported_.mutable_version()->set_run_id(random_uuid());
}

Result<std::unique_ptr<NodeAgent>> NodeAgent::open(AgentOptions options) {
  TRY(check_record_name(options.name));
  std::error_code error;
  options.data_directory = stdfs::weakly_canonical(stdfs::absolute(options.data_directory, error), error);
  if (error) return fail_errno(error.value(), "find the data directory");
  if (!is_utf8(options.data_directory))
    return fail(ErrorCode::kInvalid, "the data directory's path is not UTF-8");
  if (options.engine_program.empty()) options.engine_program = TRY(find_engine_program());
  auto directory = TRY(DataDirectory::claim(options.data_directory, options.name)
                           .while_doing("use " + options.data_directory));
  auto agent = std::make_unique<NodeAgent>(std::move(options), std::move(directory));
  log_if_failed(agent->replicas_.empty_trash());
  TRY(agent->images_.open());
  TRY(agent->processes_.adopt());
  return agent;
}

void NodeAgent::set_refusal(std::string reason) {
  const std::scoped_lock lock{change_mutex_};
  refusal_ = std::move(reason);
}

Result<void> NodeAgent::check_may_serve() {
  TRY(directory_->check_in_place());
  const std::scoped_lock lock{change_mutex_};
  return refusal_.empty() ? Result<void>{} : Error{ErrorCode::kUnavailable, refusal_};
}

void NodeAgent::note_change() {
  const std::scoped_lock lock{change_mutex_};
  ++changes_;
  changed_.notify_all();
}

Result<v1::NodeReport> NodeAgent::report() {
  // Numbered in the order in which they were taken.
  const std::scoped_lock lock{report_mutex_};
  v1::NodeReport report;
  *report.mutable_version() = reported_.version();
  report.set_disk_id(disk_id());
  TRY(replicas_.describe(report));
  // What a bare mount point holds must not pass for the loss of the replicas.
  TRY(directory_->check_in_place());
  for (const auto& [name, process] : processes_.list()) (*report.mutable_processes())[name] = process;
  for (const auto& [name, image] : images_.list()) (*report.mutable_images())[name] = image;
  if (!are_equal(report, reported_)) {
    report.mutable_version()->set_number(report.version().number() + 1);
    reported_ = report;
    note_change();
  }
  std::error_code error;
  const stdfs::space_info space = stdfs::space(directory_->replicas_path(), error);
  if (error) return fail_errno(error.value(), "measure {}", directory_->replicas_path());
  report.set_capacity_bytes(space.capacity);
  report.set_free_bytes(space.available);
  return report;
}

Result<v1::NodeReport> NodeAgent::watch(const v1::NodeVersion& known, const std::stop_token& stop) {
  for (const Clock::time_point deadline = Clock::now() + kHeartbeat;;) {
    std::unique_lock lock{change_mutex_};
    const std::uint64_t seen = changes_;
    lock.unlock();
    v1::NodeReport now = TRY(report());
    if (!are_equal(now.version(), known) || Clock::now() >= deadline || stop.stop_requested()) return now;
    const bool is_fetching = std::ranges::any_of(
        now.images(), [](const auto& image) { return image.second.state() == v1::ImageCopy::PREPARING; });
    lock.lock();
    changed_.wait_until(lock, stop, is_fetching ? Clock::now() + kProgressInterval : deadline,
                        [&] { return changes_ != seen; });
  }
}

Result<void> NodeAgent::create_replica(const v1::ReplicaCreateRequest& request) {
  TRY(check_name(request.name()));
  const std::string directory = replicas_.path_of(request.name());
  if (TRY(holds_replica(real_file_system(), directory))) return {};
  NewReplica replica{request.size()};
  if (!request.image().empty()) {
    TRY(check_name(request.image()));
    replica.backing.path = images_.path_of(request.image());
    const std::uint64_t size =
        TRY(TRY(real_file_system().open(replica.backing.path, OpenMode::kRead))->info()).size;
    if (size > request.size())
      return fail(ErrorCode::kRefused, "the image has {} bytes, which is more than the volume's {}", size,
                  request.size());
  }
  return drover::create_replica(real_file_system(), directory, replica);
}

Result<void> NodeAgent::adopt_replica(const v1::ReplicaAdoptRequest& request, const std::stop_token& stop) {
  TRY(check_name(request.name()));
  if (!request.image().empty()) TRY(check_name(request.image()));
  if (!replicas_.is_inside(request.directory())) {
    TRY(check_path_is_allowed(request.directory()));
  } else if (processes_.stop(stdfs::path{request.directory()}.filename())) {
    return fail(ErrorCode::kUnavailable, "its process is being stopped");
  }
  return replicas_.adopt(request.name(), request.directory(),
                         request.image().empty() ? "" : images_.path_of(request.image()), stop);
}

// At random, so that agents on one machine rarely collide and a port is slow to be used again.
Result<HostPort> NodeAgent::choose_address(std::uint32_t preferred_port) {
  std::set<std::string> taken;
  for (const auto& [name, process] : processes_.list()) {
    if (process.state() != v1::ProcessInfo::EXITED) taken.insert(process.address());
  }
  const std::uint32_t blocks = processes_in_port_range(options_.first_port, options_.last_port);
  const std::uint64_t first = preferred_port >= options_.first_port && preferred_port < options_.last_port
                                  ? (preferred_port - options_.first_port) / kPortsPerProcess
                                  : random_number() % blocks;
  Result<void> checked;
  for (std::uint32_t tried = 0; tried < blocks; ++tried) {
    HostPort address = HostPort{options_.host, options_.first_port}.with_port_offset(
        static_cast<int>((first + tried) % blocks * kPortsPerProcess));
    if (taken.contains(address.text())) continue;
    checked = check_port_is_free(address);
    if (checked) checked = check_port_is_free(address.with_port_offset(1));
    if (checked) return address;
  }
  return fail(ErrorCode::kRefused, "no port from {} to {} is free{}", options_.first_port, options_.last_port,
              checked ? "" : ": " + checked.error().message());
}

Result<void> NodeAgent::start_process(const v1::ProcessSpec& spec) {
  TRY(check_name(spec.name()));
  const std::scoped_lock lock{start_mutex_};
  const std::string address = TRY(choose_address(spec.preferred_port())).text();
  ballast_.release_if_full();
  ballast_.refill();
  std::vector<std::string> arguments;
  if (spec.has_controller()) {
    TRY(check_name(spec.controller().volume()));
    arguments = engine_arguments(options_.engine_program, spec);
  } else {
    // Never with --size: a replica that has been lost must not come back blank.
    arguments = {options_.engine_program, "replica", replicas_.path_of(spec.name())};
    if (!spec.volume().empty()) arguments.push_back("--volume=" + spec.volume());
    std::error_code error;
    if (const stdfs::space_info space = stdfs::space(directory_->replicas_path(), error); !error)
      arguments.push_back(fmt::format("--reserve={}", disk_reserve(space.capacity)));
    if (!spec.image().empty()) {
      TRY(check_name(spec.image()));
      arguments.push_back("--backing-file=" + images_.path_of(spec.image()));
    }
  }
  arguments.push_back("--listen=" + address);
  if (options_.insecure) arguments.emplace_back("--insecure");
  return processes_.start({spec.name(), address, spec.has_controller(), std::move(arguments), options_.cgroup,
                           spec.has_controller() ? spec.controller().volume() : spec.volume()});
}

Result<void> NodeAgent::stop_process(const v1::ResourceName& process) {
  processes_.stop(process.name());
  return {};
}

// The manager's records may not know of every replica.
Result<void> NodeAgent::check_image_is_unused(const std::string& image) {
  const auto images = images_.list();
  if (!images.contains(image) || images.at(image).state() != v1::ImageCopy::READY) return {};
  for (const v1::NodeReport now = TRY(report()); const auto& [name, facts] : now.facts()) {
    if (facts.image() == image) return fail(ErrorCode::kRefused, "the replica {} lies on it", name);
  }
  return {};
}

Result<void> NodeAgent::discard(const v1::ResourceName& thing) {
  TRY(check_name(thing.name()));
  TRY(check_image_is_unused(thing.name()));
  TRY(images_.remove(thing.name()));
  std::unique_lock lock{start_mutex_};
  if (processes_.stop(thing.name())) return {};
  ballast_.release_if_full();
  const std::string trashed = TRY(replicas_.move_to_trash(thing));
  lock.unlock();
  return trashed.empty() ? Result<void>{} : replicas_.remove_trashed(thing.name(), trashed);
}

Result<void> NodeAgent::prepare_image(const v1::ImagePrepareRequest& request) {
  TRY(check_name(request.name()));
  return images_.prepare(request);
}

Result<void> NodeAgent::send_image(const v1::ImageSendRequest& request, const std::stop_token& stop) {
  TRY(check_name(request.name()));
  return images_.send(request, stop);
}

Result<v1::DataMap> NodeAgent::map_replica(const v1::ReplicaMapRequest& request) const {
  TRY(check_name(request.name()));
  const DataMap map = TRY(
      read_data_map(real_file_system(), replicas_.path_of(request.name()), request.snapshot(), kMaxMapCells));
  v1::DataMap reply;
  reply.set_size(map.size);
  reply.set_cell_bytes(map.cell_bytes);
  reply.mutable_data_bytes()->Add(map.data_bytes.begin(), map.data_bytes.end());
  return reply;
}

}  // namespace drover
