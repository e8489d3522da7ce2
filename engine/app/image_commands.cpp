#include "engine/app/commands.h"
#include "engine/image/dump.h"
#include "engine/image/import.h"
#include "sparse/base/size.h"
#include "sparse/cli/progress_bar.h"
#include "sparse/cli/terminal.h"

namespace drover {
namespace {

void declare_import(const Command& root) {
  const auto request = std::make_shared<ImportRequest>();
  const auto set_format = [request](const std::string& text) -> Result<void> {
    request->format = TRY(parse_image_format(text));
    return {};
  };
  const Command command =
      root.subcommand("import", "Make a replica directory from a raw, qcow2, VMDK or VHDX image");
  command.text("FILE", "", request->image, "The image, or a block device").required();
  command.text("DIR", "", request->directory, "Must be absent or empty").required();
  command.value("--format", kImageFormatChoices, set_format, "Without this, the first bytes decide");
  command.examples({"drover-engine import debian.qcow2 vol-dir"});
  command.runs([request](const std::stop_token& stop) -> Result<void> {
    const std::uint64_t size = TRY(import_image(*request, stop, ProgressBar{}.handler()));
    print_to(stdout, "imported {} into {}: a volume of {} ({} bytes)\n", request->image, request->directory,
             format_size(size), size);
    return {};
  });
}

void declare_dump(const Command& root) {
  const auto request = std::make_shared<DumpRequest>();
  const Command command = root.subcommand("dump", "Write a stopped replica's content as one sparse raw file");
  command.text("DIR", "", request->directory, "Drover's or Longhorn's replica directory; it is only read")
      .required();
  command.text("--output", "FILE", request->output, "The file to make or replace, or a block device")
      .required();
  command.text("--snapshot", "NAME", request->snapshot, "Without this, the live volume");
  command.text("--backing-file", "FILE", request->backing_file, "Where the backing file is, if it has moved");
  command.flag("--ignore-checksums", request->ignore_checksums,
               "Write damaged blocks as they are, instead of failing");
  command.examples({"drover-engine dump vol-dir --snapshot monday --output monday.img"});
  command.runs([request](const std::stop_token& stop) {
    return dump_replica(*request, stop, ProgressBar{}.handler());
  });
}

}  // namespace

void declare_image_commands(const Command& root) {
  declare_import(root);
  declare_dump(root);
}

}  // namespace drover
