#include "sparse/protocol/native_sender.h"

#include "sparse/base/nested_stop.h"
#include "sparse/protocol/frame_stream.h"
#include "sparse/protocol/share_sender.h"
#include "sparse/transfer/pause_point.h"

namespace drover {
namespace {

bool is_worth_dividing(const Sending& sending, unsigned streams) {
  return (sending.options.role == SenderRole::kLeads || streams > 1) && sending.options.rate == 0 &&
         sending.offer.data_bytes >= kLeastDividedBytes;
}

Result<void> send_whole(Sending& sending, SyncClient& client, const native::OpenReply& opened,
                        const NestedStop& abort) {
  CompressionPolicy policy{sending.options.compression};
  FrameStream stream{sending, client, opened, policy};
  Planner planner{sending.source, {sending.batch_data_bytes(), opened.admission.max_span}, abort.token()};
  TRY(planner.skip_to(opened.admission.resume_offset));
  TRY(stream.send_all(planner, abort.source()));
  return stream.await_acknowledgements();
}

Result<void> commit(Sending& sending, SyncClient& client, const native::OpenReply& opened) {
  TRY(sending.source.check_unchanged());
  client.socket().set_read_timeout(kCommitTimeoutFactor * sending.options.timeout);
  sending.asked_to_commit = true;
  return native::check_reply(TRY(client.call("POST", native::kCommitRoute, native::query_for(opened))));
}

}  // namespace

Result<NativeOutcome> send_native(Sending& sending, const std::stop_token& stop) {
  const NestedStop abort{stop};
  auto client = TRY(SyncClient::connect(sending, abort.token()));
  const unsigned streams = streams_for(client->socket().path().round_trip);
  if (sending.options.role == SenderRole::kHelps) {
    client.reset();
    TRY(send_shares(sending, std::nullopt, streams, stop));
    return NativeOutcome::kSent;
  }

  std::vector<std::uint64_t> cuts;
  if (is_worth_dividing(sending, streams)) cuts = TRY(find_cuts(sending.source, stop));
  const native::OpenRequest request{sending.offer, sending.sender_id, sending.report.attempts > 0};
  const HttpResponse response = TRY(client->call("POST", native::kOpenRoute, native::encode_open(request),
                                                 bytes_of(native::encode_cuts(cuts))));
  if (response.status == 404 && response.headers.text(native::kVersionHeader).empty()) {
    return NativeOutcome::kPeerSpeaksSsync;
  }
  TRY(native::check_reply(response));
  ++sending.report.attempts;

  const native::OpenReply opened = TRY(native::decode_open_reply(response, sending.offer.size));
  if (cuts.empty()) {
    TRY(send_whole(sending, *client, opened, abort));
  } else {
    client.reset();  // The receiver would take it for idle.
    TRY(send_shares(sending, opened.attempt, streams, stop));
    client = TRY(SyncClient::connect(sending, abort.token()));
  }
  TRY(pause_point("send", sending.offer.size, abort.token()));
  TRY(commit(sending, *client, opened));
  return NativeOutcome::kSent;
}

}  // namespace drover
