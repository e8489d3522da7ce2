#include "sparse/app/sync_commands.h"
#include "sparse/base/text.h"
#include "sparse/cli/command.h"

namespace drover {
namespace {

Result<Compression> parse_compression(const std::string& text) {
  const std::string mode = to_lower(text);
  if (mode == "auto") return Compression::kAuto;
  if (mode == "on") return Compression::kOn;
  if (mode == "off") return Compression::kOff;
  return fail(ErrorCode::kInvalid, "{} is not auto, on or off", quote(text));
}

void declare_send(const Command& root, SendCommand& send) {
  const Command command = root.subcommand("send", "Send a file or block device to a receiver");
  command.text("FILE", "", send.file, "What to send").required();
  command.address("--to", send.to, "The receiver: Drover's, or Longhorn's ssync").required();
  const auto set_compression = [&send](const std::string& text) -> Result<void> {
    send.options.compression = TRY(parse_compression(text));
    return {};
  };
  command.value("--compress", "auto|on|off", set_compression,
                "auto (the default) compresses only while it pays");
  command.rate(send.options.rate);
  command.text("--token-file", "FILE", send.token_file, "Holds the receiver's token");
  command.seconds("--timeout", send.options.timeout,
                  "How long to bear silence, and then to keep reconnecting");
  command.examples({"drover-sync send disk.img --to 127.0.0.1:9700",
                    "drover-sync send /dev/vg0/snap --to storage-2:9700 --token-file token --rate 100M"});
  command.runs([&send](const std::stop_token& stop) { return send.run(stop); });
}

void declare_receive(const Command& root, ReceiveCommand& receive) {
  const Command command = root.subcommand("receive", "Take one transfer into a file or block device");
  command.text("FILE", "", receive.file, "Made if absent; otherwise only what differs is sent").required();
  command.address("--listen", receive.listen, "Where to wait for the sender").required();
  command.flag("--ssync", receive.options.admit_ssync, "Also admit Longhorn's sender, which has no token");
  command.text("--token-file", "FILE", receive.token_file, "Holds the token that the sender must show");
  command.insecure(receive.insecure);
  command.seconds("--timeout", receive.options.timeout, "How long to wait for a sender that has gone silent");
  command.examples({"drover-sync receive copy.img --listen 127.0.0.1:9700",
                    "drover-sync receive /dev/vg0/copy --listen 0.0.0.0:9700 --token-file token --insecure"});
  command.runs([&receive](const std::stop_token& stop) { return receive.run(stop); });
}

}  // namespace
}  // namespace drover

int main(int argc, char** argv) {
  drover::Program program{"drover-sync",
                          "Copies a sparse file or a block device over HTTP, verified and resumable."};
  program.root().examples({"drover-sync receive copy.img --listen 127.0.0.1:9700 &",
                           "drover-sync send disk.img --to 127.0.0.1:9700"});
  drover::SendCommand send;
  drover::ReceiveCommand receive;
  drover::declare_send(program.root(), send);
  drover::declare_receive(program.root(), receive);
  return program.run(argc, argv);
}
