#include "engine/data_plane/instance_options.h"

#include <filesystem>

#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr double kMaxSeconds = 365.0 * 24 * 60 * 60;

Result<Duration> duration_in(const char* field, double seconds) {
  if (seconds >= 0 && seconds <= kMaxSeconds) return from_seconds(seconds);
  return fail(ErrorCode::kInvalid, "{} must be between 0 and a year, not {}", field, seconds);
}

Result<void> check_absolute(const char* field, const std::string& path) {
  if (path.starts_with('/') && path.find('\0') == std::string::npos) return {};
  return fail(ErrorCode::kInvalid, "{} must be an absolute path, not {}", field, quote(path));
}

std::string absolute_or_empty(const std::string& path) {
  std::error_code ignored;
  return path.empty() ? "" : std::filesystem::absolute(path, ignored).string();
}

Result<void> read_serving(const v1::InstanceSpec::Serving& serving, ServingOptions& options,
                          std::vector<HostPort>& replicas, Duration& source_wait) {
  if (!serving.nbd().empty()) options.nbd = TRY(parse_nbd_address(serving.nbd()));
  if (const auto* socket = std::get_if<UnixPath>(&options.nbd))
    TRY(check_absolute("the NBD socket", socket->path));
  if (serving.replicas().empty()) return fail(ErrorCode::kInvalid, "a replica is required");
  for (const std::string& replica : serving.replicas()) replicas.push_back(TRY(parse_host_port(replica)));
  if (serving.has_source_wait_seconds())
    source_wait = TRY(duration_in("the source wait", serving.source_wait_seconds()));
  options.instance = serving.instance();
  options.clients = {serving.clients().begin(), serving.clients().end()};
  return {};
}

v1::InstanceSpec::Serving serving_of(const ServingOptions& options, const std::vector<HostPort>& replicas,
                                     Duration source_wait) {
  v1::InstanceSpec::Serving serving;
  if (const auto* tcp = std::get_if<HostPort>(&options.nbd)) serving.set_nbd(tcp->text());
  if (const auto* socket = std::get_if<UnixPath>(&options.nbd))
    serving.set_nbd("unix:" + absolute_or_empty(socket->path));
  for (const HostPort& replica : replicas) serving.add_replicas(replica.text());
  serving.set_source_wait_seconds(to_seconds(source_wait));
  serving.set_instance(options.instance);
  return serving;
}

Result<InstanceOptions> replica_options(const v1::InstanceSpec& spec, const ServingOptions& common) {
  const v1::InstanceSpec::Replica& given = spec.replica();
  TRY(check_absolute("the directory", given.directory()));
  if (!given.backing_file().empty()) TRY(check_absolute("the backing file", given.backing_file()));
  return ReplicaDaemonOptions{.directory = given.directory(),
                              .listen = common.listen,
                              .replica = {given.size(), given.backing_file(), given.reserve_bytes()},
                              .insecure = common.insecure,
                              .volume = spec.volume()};
}

Result<InstanceOptions> controller_options(const v1::InstanceSpec& spec, const ServingOptions& common) {
  const v1::InstanceSpec::Controller& given = spec.controller();
  ControllerDaemonOptions options{common};
  ControllerOptions& controller = options.controller;
  TRY(read_serving(given.serving(), options, controller.replicas, controller.source_wait));
  controller.volume = {spec.volume(), given.rename_from(), given.salvage(), given.generation(),
                       given.least_epoch()};
  controller.volume.replicas_are_current = given.replicas_are_current();
  if (given.replica_timeout_seconds() != 0)
    controller.replica_timeout = TRY(duration_in("the replica timeout", given.replica_timeout_seconds()));
  if (given.snapshot_limit() > kMaxSnapshotLimit)
    return fail(ErrorCode::kInvalid, "the snapshot limit is at most {}", kMaxSnapshotLimit);
  if (given.snapshot_limit() != 0) controller.snapshot_limit = given.snapshot_limit();
  return options;
}

Result<InstanceOptions> reader_options(const v1::InstanceSpec& spec, const ServingOptions& common) {
  const v1::InstanceSpec::Reader& given = spec.reader();
  ReaderDaemonOptions options{common, {spec.volume(), given.snapshot_name(), given.snapshot_id()}};
  TRY(read_serving(given.serving(), options, options.reader.replicas, options.reader.source_wait));
  return options;
}

void fill_in(v1::InstanceSpec& spec, const ReplicaDaemonOptions& options) {
  spec.set_volume(options.volume);
  v1::InstanceSpec::Replica& replica = *spec.mutable_replica();
  replica.set_directory(absolute_or_empty(options.directory));
  replica.set_backing_file(absolute_or_empty(options.replica.backing_file));
  replica.set_size(options.replica.size);
  replica.set_reserve_bytes(options.replica.reserve_bytes);
}

void fill_in(v1::InstanceSpec& spec, const ControllerDaemonOptions& options) {
  const ControllerOptions& given = options.controller;
  spec.set_volume(given.volume.volume_name);
  v1::InstanceSpec::Controller& controller = *spec.mutable_controller();
  *controller.mutable_serving() = serving_of(options, given.replicas, given.source_wait);
  controller.set_replica_timeout_seconds(to_seconds(given.replica_timeout));
  controller.set_snapshot_limit(given.snapshot_limit);
  controller.set_salvage(given.volume.salvage);
  controller.set_rename_from(given.volume.former_name);
  controller.set_generation(static_cast<std::uint32_t>(given.volume.generation));
  controller.set_least_epoch(given.volume.least_epoch);
}

void fill_in(v1::InstanceSpec& spec, const ReaderDaemonOptions& options) {
  spec.set_volume(options.reader.volume);
  v1::InstanceSpec::Reader& reader = *spec.mutable_reader();
  *reader.mutable_serving() = serving_of(options, options.reader.replicas, options.reader.source_wait);
  reader.set_snapshot_name(options.reader.snapshot);
  reader.set_snapshot_id(options.reader.snapshot_id);
}

}  // namespace

Result<InstanceOptions> options_in(const v1::InstanceSpec& spec, bool insecure) {
  TRY(check_name("instance", spec.name()));
  if (!spec.volume().empty()) TRY(check_name("volume", spec.volume()));
  const ServingOptions common{.listen = TRY(parse_host_port(spec.listen())), .insecure = insecure};
  if (spec.has_replica()) return replica_options(spec, common);
  if (spec.has_controller()) return controller_options(spec, common);
  if (spec.has_reader()) return reader_options(spec, common);
  return fail(ErrorCode::kInvalid, "an instance must be a replica, a controller or a reader");
}

v1::InstanceSpec spec_of(const std::string& name, const InstanceOptions& options) {
  v1::InstanceSpec spec;
  spec.set_name(name);
  std::visit(
      [&spec](const auto& each) {
        spec.set_listen(each.listen.text());
        fill_in(spec, each);
      },
      options);
  return spec;
}

}  // namespace drover
