#include "sparse/app/sync_commands.h"

#include "sparse/base/log.h"
#include "sparse/base/size.h"
#include "sparse/cli/progress_bar.h"
#include "sparse/cli/terminal.h"
#include "sparse/cli/token_file.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/file_source.h"

namespace drover {

Result<void> SendCommand::run(const std::stop_token& stop) const {
  SendOptions sending = options;
  sending.token = TRY(read_token_file(token_file));
  const auto source = TRY(open_file_source(real_file_system(), file));
  const Clock::time_point start = Clock::now();
  const SendReport report = TRY([&] {
    ProgressBar bar;
    sending.on_progress = bar.handler();
    return sync_content(*source, to, sending, stop);
  }());
  print_to(stdout, "sent {} in {:.2f} s: {} of data, {} on the wire, {} already there{}\n",
           format_size(source->offer().size), to_seconds(Clock::now() - start),
           format_size(report.data_bytes), format_size(report.wire_bytes), format_size(report.same_bytes),
           report.spoke_ssync ? " (Longhorn's dialect)" : "");
  return {};
}

Result<void> ReceiveCommand::run(const std::stop_token& stop) const {
  TRY(check_listen_address(listen, insecure));
  if (token_file.empty() && !options.admit_ssync && !TRY(is_loopback(listen))) {
    return fail(ErrorCode::kInvalid, "--token-file is required, because {} is not a loopback address",
                listen.text());
  }
  ReceiveOptions receiving = options;
  receiving.token = TRY(read_token_file(token_file));
  const auto sink = TRY(open_file_sink(real_file_system(), file));
  {
    ProgressBar bar;
    receiving.on_progress = bar.handler();
    Receiver receiver{TRY(Listener::on_tcp(listen)), *sink, receiving};
    log_info("waiting for a sender on {}", listen.text());
    TRY(receiver.wait(stop).while_doing("receive " + file));
  }
  print_to(stdout, "received {}\n", file);
  return {};
}

}  // namespace drover
