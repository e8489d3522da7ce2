#include "manager/node/node_agent.h"

#include <filesystem>

#include "engine/process/subprocess.h"
#include "engine/replica/create_replica.h"
#include "engine/replica/data_map.h"
#include "manager/messages/names.h"
#include "manager/messages/node_room.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/net/allowed_paths.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

// Most starts and stops take less, and their call then answers with the outcome.
constexpr Duration kInstanceWait = std::chrono::milliseconds{250};
// Enough to start the processes that remove a detached volume's snapshot.
constexpr std::uint64_t kBallastBytes = 256 * kKiB;
constexpr std::uint32_t kMaxMapCells = 1024;

Result<void> check_name(const std::string& name) { return check_record_name(name, kMaxDerivedNameBytes); }

void describe_controller(const v1::ProcessSpec& process, v1::InstanceSpec& instance) {
  const v1::ProcessSpec::Controller& given = process.controller();
  instance.set_volume(given.volume());
  v1::InstanceSpec::Serving serving;
  serving.set_instance(process.name());
  *serving.mutable_replicas() = given.replicas();
  *serving.mutable_clients() = given.clients();
  if (given.source_wait_seconds() > 0) serving.set_source_wait_seconds(given.source_wait_seconds());
  if (!given.snapshot().empty()) {
    v1::InstanceSpec::Reader& reader = *instance.mutable_reader();
    *reader.mutable_serving() = serving;
    reader.set_snapshot_name(given.snapshot());
    reader.set_snapshot_id(given.snapshot_id());
    return;
  }
  v1::InstanceSpec::Controller& controller = *instance.mutable_controller();
  *controller.mutable_serving() = serving;
  controller.set_generation(static_cast<std::uint32_t>(given.generation()));
  controller.set_least_epoch(given.least_epoch());
  controller.set_salvage(given.salvage());
  controller.set_replicas_are_current(given.replicas_are_current());
}

}  // namespace

NodeAgent::NodeAgent(AgentOptions options, std::unique_ptr<DataDirectory> directory)
    : options_{std::move(options)},
      directory_{std::move(directory)},
      ballast_{options_.data_directory + "/ballast", kBallastBytes},
      instances_{options_, [this](const std::string& name) { pending_.add(name); }},
      images_{options_.data_directory + "/images", options_.host, [this] { pending_.add(); }} {}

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
  TRY(agent->instances_.adopt());
  return agent;
}

void NodeAgent::set_refusal(std::string reason) {
  const std::scoped_lock lock{refusal_mutex_};
  refusal_ = std::move(reason);
}

Result<void> NodeAgent::check_may_serve() {
  TRY(directory_->check_in_place());
  const std::scoped_lock lock{refusal_mutex_};
  return refusal_.empty() ? Result<void>{} : Error{ErrorCode::kUnavailable, refusal_};
}

Result<void> NodeAgent::having_changed(const std::string& name, Result<void> result) {
  pending_.add(name);
  return result;
}

Result<void> NodeAgent::create_replica(const v1::ReplicaCreateRequest& request) {
  TRY(check_name(request.name()));
  const std::string directory = replicas_.path_of(request.name());
  if (TRY(holds_replica(real_file_system(), directory))) return having_changed(request.name(), {});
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
  TRY(reporter_.check_not_discarded_since(request.name(), request.known()));
  Result<void> made =
      having_changed(request.name(), drover::create_replica(real_file_system(), directory, replica));
  // A discard may have come in between, and found nothing yet.
  Result<void> wanted = reporter_.check_not_discarded_since(request.name(), request.known());
  if (wanted) return made;
  v1::ResourceName blank;
  blank.set_name(request.name());
  blank.set_generation(0);
  TRY(discard(blank));
  return wanted;
}

Result<void> NodeAgent::adopt_replica(const v1::ReplicaAdoptRequest& request, const std::stop_token& stop) {
  TRY(check_name(request.name()));
  if (!request.image().empty()) TRY(check_name(request.image()));
  if (!replicas_.is_inside(request.directory())) {
    TRY(check_path_is_allowed(request.directory()));
  } else if (instances_.stop(stdfs::path{request.directory()}.filename())) {
    return fail(ErrorCode::kUnavailable, "its process is being stopped");
  }
  const std::string backing_file = request.image().empty() ? "" : images_.path_of(request.image());
  Result<void> adopted = replicas_.adopt(request.name(), request.directory(), backing_file, stop);
  if (replicas_.is_inside(request.directory())) pending_.add(stdfs::path{request.directory()}.filename());
  return having_changed(request.name(), std::move(adopted));
}

Result<v1::InstanceSpec> NodeAgent::instance_for(const v1::ProcessSpec& process) const {
  TRY(check_name(process.name()));
  v1::InstanceSpec instance;
  instance.set_name(process.name());
  if (process.has_controller()) {
    TRY(check_name(process.controller().volume()));
    describe_controller(process, instance);
    return instance;
  }
  // Never with a size: a replica that has been lost must not come back blank.
  instance.set_volume(process.volume());
  v1::InstanceSpec::Replica& replica = *instance.mutable_replica();
  replica.set_directory(replicas_.path_of(process.name()));
  std::error_code error;
  if (const stdfs::space_info space = stdfs::space(directory_->replicas_path(), error); !error)
    replica.set_reserve_bytes(disk_reserve(space.capacity));
  if (process.image().empty()) return instance;
  TRY(check_name(process.image()));
  replica.set_backing_file(images_.path_of(process.image()));
  return instance;
}

Result<void> NodeAgent::start_process(const v1::ProcessSpec& spec) {
  v1::InstanceSpec instance = TRY(instance_for(spec));
  std::unique_lock lock{start_mutex_};
  ballast_.release_if_full();
  ballast_.refill();
  TRY(instances_.start(std::move(instance), spec.preferred_port()));
  lock.unlock();
  instances_.await_rest(spec.name(), kInstanceWait);
  return {};
}

Result<void> NodeAgent::stop_process(const v1::ResourceName& process) {
  TRY(check_name(process.name()));
  if (instances_.stop(process.name())) instances_.await_rest(process.name(), kInstanceWait);
  return {};
}

// The manager's records may not know of every replica.
Result<void> NodeAgent::check_image_is_unused(const std::string& image) {
  const auto images = images_.list();
  if (!images.contains(image) || images.at(image).state() != v1::ImageCopy::READY) return {};
  for (const v1::NodeReport now = TRY(reporter_.report()); const auto& [name, facts] : now.facts()) {
    if (facts.image() == image) return fail(ErrorCode::kRefused, "the replica {} lies on it", name);
  }
  return {};
}

Result<void> NodeAgent::discard(const v1::ResourceName& resource) {
  const std::string& name = resource.name();
  TRY(check_name(name));
  TRY(check_image_is_unused(name));
  reporter_.note_discard(name);
  TRY(having_changed(name, images_.remove(name)));
  std::unique_lock lock{start_mutex_};
  if (instances_.stop(name)) {
    lock.unlock();
    instances_.await_rest(name, kInstanceWait);
    return {};
  }
  ballast_.release_if_full();
  const std::string trashed = TRY(replicas_.move_to_trash(resource));
  lock.unlock();
  return trashed.empty() ? Result<void>{} : having_changed(name, replicas_.remove_trashed(name, trashed));
}

Result<void> NodeAgent::prepare_image(const v1::ImagePrepareRequest& request) {
  TRY(check_name(request.name()));
  TRY(reporter_.check_not_discarded_since(request.name(), request.known()));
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
