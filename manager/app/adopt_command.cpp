#include <filesystem>

#include "manager/app/commands.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// Long enough for a node to report, or for a replica that has crashed to be started again.
constexpr Duration kFaultTimeout = std::chrono::seconds{10};

struct AdoptFlags {
  std::string name;
  bool wait = false;
  v1::AdoptVolumeRequest request;
};

// Until a controller has served it, and so its snapshots are known.
Result<v1::Volume> await_adopted(const ManagerClient& manager, v1::Volume volume) {
  const std::string path = volume_path(volume.name());
  Clock::time_point sound_at = Clock::now();
  TRY(poll_until(manager, [&](const ManagerClient& retrying) -> Result<bool> {
    volume = TRY(retrying.get<v1::Volume>(path));
    if (volume.adoption().state() == word::kFailed) {
      // The record holds nothing, and would keep the name.
      TRY(retrying.remove(path));
      TRY(VolumeWaits{retrying, volume}.deleted());
      return fail(ErrorCode::kRefused, "adopt {}: {}", volume.name(), volume.adoption().error());
    }
    if (volume.adoption().state() == word::kCompleted && !volume.bookkeeping().outdated()) return true;
    if (volume.robustness() != word::kFaulted) sound_at = Clock::now();
    if (Clock::now() - sound_at < kFaultTimeout) return false;
    return fail(ErrorCode::kRefused, "the volume {} has a record now, but is faulted: {}", volume.name(),
                volume.reason());
  }));
  return volume;
}

Result<void> adopt(const Session& session, AdoptFlags& flags, const ManagerClient& manager) {
  // A bare name that is no folder here is an orphan's.
  const std::string directory = flags.request.directory();
  if (std::error_code error;
      directory.find('/') != std::string::npos || std::filesystem::exists(directory, error))
    flags.request.set_directory(std::filesystem::absolute(directory, error));
  v1::Volume volume = TRY(manager.post<v1::Volume>(volume_path(flags.name) + "/adopt", flags.request));
  volume = TRY(await_adopted(manager, volume));
  if (flags.wait) volume = TRY(waits_on(manager, volume).healthy());
  session.print(volume,
                fmt::format("adopted {}: {}, with {} snapshot{}", volume.name(), format_size(volume.size()),
                            volume.snapshots_size(), volume.snapshots_size() == 1 ? "" : "s"));
  return {};
}

}  // namespace

void declare_adopt_command(const Command& volume, const Session& session) {
  const auto flags = std::make_shared<AdoptFlags>();
  v1::AdoptVolumeRequest& request = flags->request;
  const Command command = volume.subcommand(
      "adopt", "Take orphaned replicas, or a Longhorn directory, under the manager with their snapshots");
  add_name(command, "NAME", flags->name, "The volume").required();
  command.text("--id", "ID", *request.mutable_id(),
               "The volume's id, where orphans of several volumes have the name");
  const auto set_directory = [&request](const std::string& path) -> Result<void> {
    if (!is_utf8(path) || path.empty())
      return fail(ErrorCode::kInvalid, "{} is not a path in UTF-8", quote(path));
    request.set_directory(path);
    return {};
  };
  command.value("--directory", "DIR", set_directory,
                "A stopped replica's directory, which is copied; or an orphan's name, which is renamed");
  add_name(command, "--node", *request.mutable_node(), "The node that has the directory");
  add_number(command, "--replicas",
             std::bind_front(&v1::AdoptVolumeRequest::set_number_of_replicas, &request),
             "How many copies to keep (default: as many as it had, or 3 for a directory)");
  add_name(command, "--backing-image", *request.mutable_backing_image(),
           "The image that the directory lies on");
  command.flag("--wait", flags->wait, "Also wait until it has all its replicas");
  command.examples(
      {"drover volume adopt db",
       "drover volume adopt db --node node-1 --directory /var/lib/longhorn/replicas/pvc-1a2b-3c4d"});
  command.runs(session.action(
      [session, flags](const ManagerClient& manager) { return adopt(session, *flags, manager); }));
}

}  // namespace drover
