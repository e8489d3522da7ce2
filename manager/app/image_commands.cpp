#include "engine/format/image_format.h"
#include "manager/app/commands.h"
#include "manager/app/tables.h"
#include "manager/app/volume_files.h"
#include "manager/messages/urls.h"
#include "manager/node/image_file.h"
#include "sparse/base/text.h"
#include "sparse/protocol/sync_content.h"
#include "sparse/transfer/file_source.h"

namespace drover {
namespace {

struct ImageFlags {
  std::string name;
  std::string origin;
  std::string checksum;
  bool wait = false;
};

// An older manager sends the URL as it was given.
void hide_secrets(v1::Image& image) {
  image.clear_token();
  image.set_url(redact_url(image.url()));
}

Result<v1::Image> upload(const ManagerClient& manager, v1::CreateImageRequest request,
                         const std::string& file) {
  TRY(check_is_no_url(file));
  const auto source = TRY(open_file_source(real_file_system(), file));
  TRY(inspect_image(*TRY(real_file_system().open(file, OpenMode::kRead)), std::nullopt));
  const std::string checksum = TRY(sha256_of_file(file, manager.stop()));
  if (!request.checksum().empty() && to_lower(trim(request.checksum())) != checksum)
    return fail(ErrorCode::kCorrupt, "the SHA-256 checksum of {} is {}, not {}", file, checksum,
                request.checksum());
  request.set_checksum(checksum);
  const std::string token = TRY(manager.post<v1::Image>("/v1/images", request)).token();
  v1::Image image = TRY(await_image(manager, request.name(), true, ignore_progress));
  if (image.state() == word::kReady) return image;
  ProgressBar bar;
  TRY(sync_content(*source, TRY(parse_host_port(image.upload_address())),
                   {.token = token, .on_progress = bar.handler()}, manager.stop()));
  return await_image(manager, request.name(), false, ignore_progress);
}

Result<void> create(const Session& session, const ImageFlags& flags, const ManagerClient& manager) {
  if (!is_utf8(flags.checksum)) return fail(ErrorCode::kInvalid, "--checksum is not in hexadecimal");
  v1::CreateImageRequest request;
  request.set_name(flags.name);
  request.set_checksum(flags.checksum);
  const bool is_url = flags.origin.find("://") != std::string::npos;
  if (is_url) {
    TRY(check_image_url(flags.origin));
    request.set_url(flags.origin);
  }
  v1::Image image =
      TRY(is_url ? manager.post<v1::Image>("/v1/images", request) : upload(manager, request, flags.origin));
  if (flags.wait) image = TRY(await_image(manager, flags.name, false, ProgressBar{}.handler()));
  hide_secrets(image);
  session.print(image, image.state() == word::kReady
                           ? fmt::format("created {}: SHA-256 {}", image.name(), image.checksum())
                           : "downloading " + image.name());
  return {};
}

Result<void> remove(const Session& session, const ImageFlags& flags, const ManagerClient& manager) {
  const Result<v1::Image> known = manager.get<v1::Image>("/v1/images/" + flags.name);
  TRY(manager.remove("/v1/images/" + flags.name));
  if (!known && known.error().code() == ErrorCode::kNotFound) {
    session.print(v1::Nothing{}, "there is no image " + flags.name);
    return {};
  }
  const auto volumes = TRY(manager.get<v1::VolumeList>("/v1/volumes", {{"hidden", "true"}}));
  const auto is_user = [&flags](const v1::Volume& each) {
    return each.backing_image() == flags.name &&
           (!each.deleting() || std::ranges::any_of(each.snapshots(), is_kept));
  };
  if (const auto user = std::ranges::find_if(volumes.items(), is_user); user != volumes.items().end()) {
    session.print(v1::Nothing{}, fmt::format("{} goes with the last volume that lies on it, such as {}",
                                             flags.name, user->name()));
    return {};
  }
  const auto is_gone = [&flags](const ManagerClient& retrying) -> Result<bool> {
    const auto nodes = TRY(retrying.get<v1::NodeList>("/v1/nodes"));
    for (const auto images = TRY(retrying.get<v1::ImageList>("/v1/images"));
         const v1::Image& image : images.items()) {
      const auto holds_it = [&image](const v1::Node& node) {
        return node.ready() && std::ranges::count(image.assigned_nodes(), node.name()) > 0;
      };
      if (image.name() == flags.name && image.state() == word::kDeleting &&
          (image.assigned_nodes().empty() || std::ranges::any_of(nodes.items(), holds_it)))
        return false;
    }
    return true;
  };
  if (flags.wait) TRY(poll_until(manager, is_gone));
  session.print(v1::Nothing{}, (flags.wait ? "deleted " : "deleting ") + flags.name);
  return {};
}

}  // namespace

void declare_image_commands(const Command& root, const Session& session) {
  const Command image = root.subcommand("image", "Manage read-only images for volumes to lie on");
  const auto flags = std::make_shared<ImageFlags>();

  Command command = image.subcommand("create", "Upload an image file, or have a node download one");
  add_name(command, "NAME", flags->name, "The image").required();
  command.text("FILE", "", flags->origin, "A file on this machine, or an http or https URL").required();
  command.text("--checksum", "SHA256", flags->checksum, "Refuse a file that has another");
  add_wait_flag(command, flags->wait);
  command.examples({"drover image create debian debian.qcow2",
                    "drover volume create vm --size 20GiB --backing-image debian"});
  command.runs(
      session.action([=](const ManagerClient& manager) { return create(session, *flags, manager); }));

  command = image.subcommand("ls", "List the images");
  command.alias("list");
  command.runs(session.action([session](const ManagerClient& manager) -> Result<void> {
    auto images = TRY(manager.get<v1::ImageList>("/v1/images"));
    for (v1::Image& each : *images.mutable_items()) hide_secrets(each);
    session.print_list(images, as_text(images));
    return {};
  }));

  command = image.subcommand("delete", "Delete an image, once no volume lies on it");
  command.alias("rm");
  add_name(command, "NAME", flags->name, "The image").required();
  add_wait_flag(command, flags->wait);
  command.runs(
      session.action([=](const ManagerClient& manager) { return remove(session, *flags, manager); }));
}

}  // namespace drover
