#include "manager/app/commands.h"
#include "manager/app/volume_files.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

void add_format(const Command& command, std::optional<ImageFormat>& target, const std::string& help) {
  const auto parse = [&target](const std::string& text) -> Result<void> {
    target = TRY(parse_image_format(text));
    return {};
  };
  command.value("--format", kImageFormatChoices, parse, help);
}

// Scripts pass it to every command that starts a job.
void accept_wait_flag(const Command& command) {
  static bool ignored = false;
  command.flag("--wait", ignored, "It always waits");
}

void declare_import(const Command& volume, const Session& session) {
  struct Flags {
    VolumeImport request;
    std::uint64_t size = 0;
  };
  const auto flags = std::make_shared<Flags>();
  v1::CreateVolumeRequest& creation = flags->request.volume;
  const Command command = volume.subcommand("import", "Make a volume from a raw, qcow2, VMDK or VHDX image");
  add_name(command, "NAME", *creation.mutable_name(), "The new volume").required();
  command.text("FILE", "", flags->request.file, "The image, or a block device").required();
  add_format(command, flags->request.format, "Without this, the first bytes decide");
  command.size("--size", flags->size, "The image's by default");
  add_number(command, "--replicas",
             std::bind_front(&v1::CreateVolumeRequest::set_number_of_replicas, &creation),
             "How many copies to keep (default 3)");
  add_labels(command, *creation.mutable_labels());
  accept_wait_flag(command);
  command.examples({"drover volume import debian debian.qcow2"});
  command.runs(session.action([session, flags](const ManagerClient& manager) -> Result<void> {
    if (flags->size != 0) flags->request.volume.set_size(std::to_string(flags->size));
    const v1::Volume made = TRY(import_volume(manager, flags->request, ProgressBar{}.handler()));
    session.print(made, fmt::format("imported {}: {}", made.name(), format_size(made.size())));
    return {};
  }));
}

void declare_export(const Command& volume, const Session& session) {
  struct Flags {
    VolumeExport request;
    std::optional<ImageFormat> format;
    bool insecure = false;
  };
  const auto flags = std::make_shared<Flags>();
  const Command command = volume.subcommand("export", "Write a volume, as of one moment, to an image file");
  add_name(command, "NAME", flags->request.volume, "The volume").required();
  command.text("FILE", "", flags->request.file, "The file to make or replace, or a block device").required();
  add_name(command, "--snapshot", flags->request.snapshot, "Without this, the volume as it is now");
  add_format(command, flags->format, "Without this, as the name ends, or else sparse raw");
  command.address("--listen", flags->request.listen,
                  "Where a replica on another machine can reach this command");
  command.insecure(flags->insecure);
  accept_wait_flag(command);
  command.examples({"drover volume export db db.qcow2"});
  command.runs(session.action([session, flags](const ManagerClient& manager) -> Result<void> {
    VolumeExport& request = flags->request;
    if (request.file == "-")
      return fail(ErrorCode::kInvalid, "FILE: an image cannot go to standard output; name a file");
    TRY(check_listen_address(request.listen, flags->insecure));
    request.format = flags->format.value_or(format_for_file_name(request.file));
    const v1::Volume exported = TRY(export_volume(manager, request, ProgressBar{}.handler()));
    session.print(exported, fmt::format("exported {} to {}", exported.name(), printable(request.file)));
    return {};
  }));
}

}  // namespace

void declare_transfer_commands(const Command& volume, const Session& session) {
  declare_import(volume, session);
  declare_export(volume, session);
}

}  // namespace drover
