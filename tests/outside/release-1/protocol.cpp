#include <array>
#include <thread>

#include "in_memory.h"
#include "parts.h"
#include "sparse/net/connection_server.h"
#include "sparse/protocol/compression.h"
#include "sparse/protocol/frame.h"
#include "sparse/protocol/frame_intake.h"
#include "sparse/protocol/frame_stream.h"
#include "sparse/protocol/ledger.h"
#include "sparse/protocol/native_receiver.h"
#include "sparse/protocol/native_sender.h"
#include "sparse/protocol/native_wire.h"
#include "sparse/protocol/receiver.h"
#include "sparse/protocol/reception.h"
#include "sparse/protocol/sending.h"
#include "sparse/protocol/share_sender.h"
#include "sparse/protocol/ssync_receiver.h"
#include "sparse/protocol/ssync_sender.h"
#include "sparse/protocol/sync_client.h"
#include "sparse/protocol/sync_content.h"

namespace outside {
namespace {

Result<void> use_compression() {
  const std::string text(kBlockBytes, 'a');
  std::string packed(kBlockBytes, '?');
  std::string unpacked(kBlockBytes, '?');
  std::vector<std::byte> buffer;
  Compressor compressor;
  const std::optional<Bytes> small = compressor.compress(bytes_of(text), mutable_bytes_of(packed), 3);
  TRY(Decompressor{}.decompress(compressor.compress_always(bytes_of(text), buffer),
                                mutable_bytes_of(unpacked)));
  CHECK(small && small->size() < 100 && unpacked == text);

  CompressionPolicy policy{Compression::kOn, CompressionPolicy::spare_processors()};
  policy.note_attempt(1, kMiB, kKiB, std::chrono::milliseconds{1});
  policy.note_link(kMiB, 2);
  CHECK(policy.next_level() > 0 && CompressionPolicy{Compression::kOff}.next_level() == 0);
  return {};
}

Result<void> use_frames() {
  static_assert(kMaxFrameBytes > kMaxFrameDataBytes + kMaxFrameIntervals * kFrameIntervalBytes);
  std::string data(kBlockBytes, 'a');
  const Batch batch{{{{0, kBlockBytes}, IntervalKind::kData}}, mutable_bytes_of(data), kBlockBytes};
  const std::string head = encode_frame_head(batch, false);
  const FrameHeader header =
      TRY(decode_frame_header(bytes_of(head).first(kFrameHeaderBytes), head.size() + data.size()));
  CHECK(!header.compressed && header.interval_count == 1 && header.offset == 0);
  CHECK(header.data_bytes == kBlockBytes && header.data_done == kBlockBytes);
  CHECK(*decode_frame_table(header, bytes_of(head).last(header.table_bytes()), kMiB) == batch.intervals);
  return verify_frame(bytes_of(head), batch.data);
}

Result<void> use_wire() {
  using namespace native;
  static_assert(kMaxIdentityBytes > 0 && kMaxCuts > 0 && kMaxPiecesGranted > 0);
  for (const std::string_view route :
       {kOpenRoute, kJoinRoute, kClaimRoute, kDigestsRoute, kFrameRoute, kCommitRoute})
    CHECK(route.starts_with(kRoutePrefix));
  const OpenRequest request =
      TRY(decode_open(encode_open({.offer = {kMiB, 0, "it"}, .sender = 1, .is_retry = true})));
  const OpenReply reply =
      TRY(decode_open_reply(encode_open_reply({.attempt = 2, .admission = {}, .share = 3}), kMiB));
  CHECK(request.offer.identity == "it" && request.is_retry && query_for(reply).text("share") == "3");

  const std::vector<std::uint64_t> cuts{kBlockBytes};
  const std::vector<Range> ranges{{0, kBlockBytes}};
  CHECK(encode_cuts(cuts).size() == kCutBytes && *decode_cuts(bytes_of(encode_cuts(cuts)), kMiB) == cuts);
  CHECK(encode_ranges(ranges).size() == kRangeBytes &&
        *decode_ranges(bytes_of(encode_ranges(ranges)), kMiB) == ranges);
  CHECK(decode_grant(encode_grant(Grant{ranges, false, 0}), kMiB)->pieces == ranges);
  CHECK(digests_of(ranges, bytes_of(std::string(kBlockBytes, 'a')), 1).size() == kDigestBytes);
  CHECK(success_reply().headers.text(kVersionHeader) == kVersion && check_reply(success_reply("body")));
  CHECK(check_reply(error_reply({ErrorCode::kNoSpace, "full"})).error().code() == ErrorCode::kNoSpace);
  return {};
}

Result<void> use_ledger(MemorySource& source) {
  MemorySink sink;
  Reception reception{sink, {}};
  TRY(reception.claim(Dialect::kNative));
  CHECK(!reception.claim(Dialect::kSsync) && &reception.sink() == &sink && reception.options().token.empty());
  Ledger ledger{reception, source.offer(), 0, std::array{kBlockBytes}};
  const std::uint64_t share = TRY(ledger.join());
  const auto pieces = TRY(ledger.claim(share, {})).pieces;
  CHECK(!pieces.empty());
  const Range piece = pieces.front();
  TRY(ledger.begin_frames(share));
  CHECK(share != Ledger::kWhole && ledger.is_divided() && ledger.expects_frames(share));
  TRY(ledger.admit(share, piece));
  ledger.note_stored(share, piece, piece.length(), 0);
  TRY(ledger.checkpoint_if_due());
  TRY(ledger.checkpoint());
  CHECK(ledger.stored_until() == piece.end && !ledger.is_whole() && ledger.offer().identity == "memory");
  ledger.end_frames(share);
  ledger.dismiss_all();

  auto ends = TRY(Socket::make_pair());
  HttpConnection http{ends.first};
  const FrameIntake intake{reception, http, ledger, share, [](const HttpRequest&) { return Result<void>{}; }};
  CHECK(!intake.run({}, {}));  // The share has ended.

  reception.note_heard();
  reception.note_problem(cancelled());
  CHECK(reception.end_if_failed(Result<void>{}));
  reception.end(cancelled());
  reception.wait_for_end({});
  CHECK(reception.over().stop_requested() && !reception.commit() && !reception.outcome() && !sink.committed);
  return {};
}

Result<void> send_to_receiver(MemorySource& source) {
  MemorySink sink;
  std::uint64_t received = 0;
  const TrafficHandler on_traffic = [&received](Traffic traffic) { received += traffic.data_bytes; };
  Receiver receiver{TRY(Listener::on_tcp({"127.0.0.1", 0})), sink,
                    ReceiveOptions{.token = "token",
                                   .timeout = kDefaultReceiveTimeout,
                                   .opening_timeout = std::nullopt,
                                   .on_progress = ignore_progress,
                                   .on_traffic = on_traffic,
                                   .admit_ssync = false,
                                   .ssync_rate = 0,
                                   .ssync_verdict = nullptr}};
  const SendReport report = TRY(sync_content(source, {"127.0.0.1", receiver.port()},
                                             SendOptions{.token = "token",
                                                         .compression = Compression::kAuto,
                                                         .rate = 0,
                                                         .timeout = kDefaultSendTimeout,
                                                         .on_progress = ignore_progress,
                                                         .role = SenderRole::kLeads},
                                             {}));
  TRY(receiver.wait({}));
  CHECK(sink.committed && sink.content == source.content && report.data_bytes == received);
  CHECK(report.wire_bytes > 0 && report.same_bytes == 0 && report.attempts == 1 && !report.spoke_ssync);
  return {};
}

// Runs `send` against a server that is put together from the two dialects' receivers.
Result<void> send_to_own_server(MemorySource& source, const std::function<Result<void>(Sending&)>& send) {
  MemorySink sink;
  Reception reception{sink, {.on_traffic = ignore_traffic, .admit_ssync = true}};
  NativeReceiver native_receiver{reception};
  SsyncReceiver ssync_receiver{reception};
  const auto serve = [&](Socket& socket) {
    HttpConnection http{socket};
    Workspace workspace;
    CHECK(!workspace.buffer().empty() && workspace.queue().read({}));
    while (const Result<HttpRequest> request = http.read_request()) {
      const Reception::Visit visit{reception};
      const Answer answer = request->path.starts_with(kSsyncRoutePrefix)
                                ? ssync_receiver.answer(*request, http, workspace)
                                : native_receiver.answer(*request, http, workspace);
      if (answer.response) std::ignore = http.write_response(*answer.response);
      if (answer.afterwards) answer.afterwards();
    }
  };
  const ConnectionServer server{TRY(Listener::on_tcp({"127.0.0.1", 0})), serve};
  const HostPort address{"127.0.0.1", server.port()};
  const SendOptions options{.role = SenderRole::kAlone};
  Sending sending{.source = source,
                  .address = address,
                  .options = options,
                  .offer = source.offer(),
                  .sender_id = 1,
                  .limiter = RateLimiter{0}};
  TRY(send(sending));
  reception.wait_for_end({});
  CHECK(sink.committed && sink.content == source.content && sending.report.data_bytes == 2 * kBlockBytes);
  return reception.outcome();
}

Result<native::OpenReply> open_transfer(Sending& sending, SyncClient& client,
                                        std::span<const std::uint64_t> cuts) {
  const std::string body = native::encode_cuts(cuts);
  TRY(client.send("POST", native::kOpenRoute, native::encode_open({sending.offer}),
                  std::array{bytes_of(body)}));
  return native::decode_open_reply(TRY(client.receive()), sending.offer.size);
}

Result<void> send_step_by_step(Sending& sending, bool is_divided) {
  static_assert(kLeastDividedBytes > 0 && SenderRole::kHelps != SenderRole::kLeads);
  static_assert(NativeOutcome::kPeerSpeaksSsync != NativeOutcome::kSent);
  const auto client = TRY(SyncClient::connect(sending, {}));
  client->socket().set_read_timeout(kCommitTimeoutFactor * sending.options.timeout);
  std::vector<std::uint64_t> cuts = TRY(find_cuts(sending.source, {}));
  CHECK(cuts.empty() && !client->has_reply());
  if (is_divided) cuts.push_back(kBlockBytes);
  const native::OpenReply opened = TRY(open_transfer(sending, *client, cuts));
  if (is_divided) {
    TRY(send_shares(sending, opened.attempt, streams_for(Duration::zero()), {}));
  } else {
    CompressionPolicy policy{Compression::kOff};
    Planner planner{sending.source, {sending.batch_data_bytes()}, {}};
    FrameStream stream{sending, *client, opened, policy};
    TRY(sending.wait_for_rate(kBlockBytes, {}));
    sending.note_progress(0);
    TRY(stream.send_all(planner, {}));
    TRY(stream.await_acknowledgements());
  }
  return native::check_reply(TRY(client->call("POST", native::kCommitRoute, native::query_for(opened))));
}

}  // namespace

Result<void> use_protocol() {
  MemorySource source;
  TRY(use_compression());
  TRY(use_frames());
  TRY(use_wire());
  TRY(use_ledger(source));
  TRY(send_to_receiver(source));
  TRY(send_to_own_server(source, [](Sending& sending) -> Result<void> {
    const NativeOutcome outcome = TRY(send_native(sending, {}));
    CHECK(outcome == NativeOutcome::kSent);
    return {};
  }));
  TRY(send_to_own_server(source, [](Sending& sending) { return send_step_by_step(sending, false); }));
  TRY(send_to_own_server(source, [](Sending& sending) { return send_step_by_step(sending, true); }));
  return send_to_own_server(source, [](Sending& sending) { return send_ssync(sending, {}); });
}

}  // namespace outside
