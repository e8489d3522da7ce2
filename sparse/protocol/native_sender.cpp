#include "sparse/protocol/native_sender.h"

#include <ctime>
#include <thread>

#include "sparse/protocol/frame.h"
#include "sparse/protocol/native_wire.h"
#include "sparse/protocol/sync_client.h"
#include "sparse/transfer/reading_lane.h"

namespace drover {
namespace {

// Frames sent but not yet stored. It bounds what a broken connection loses at 48 MiB, and lets a link with
// 20 ms round trips carry over 2 GiB/s.
constexpr std::size_t kWindowFrames = 24;
constexpr std::uint64_t kCompareChunkBytes = 64 * kKiB;

Duration thread_processor_time() {
  timespec time{};
  ::clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return std::chrono::seconds{time.tv_sec} + std::chrono::nanoseconds{time.tv_nsec};
}

// Half the machine is left for the network, the disk and the guests.
unsigned processors_for_compression() {
  return std::clamp<unsigned>(std::thread::hardware_concurrency() / 2, 1, kLanes / 2);
}

// Pipelines frames on one connection. Each reply acknowledges the oldest frame that had none.
class FrameStream {
 public:
  FrameStream(Sending& sending, SyncClient& client, const native::OpenReply& opened)
      : sending_{sending}, client_{client}, opened_{opened} {}

  const native::OpenReply& opened() const { return opened_; }
  HttpFields attempt_query() const { return {{"attempt", std::to_string(opened_.attempt)}}; }
  CompressionPolicy& policy() { return policy_; }

  Result<void> send(Bytes head, Bytes payload) {
    while (unacknowledged_ >= kWindowFrames || (unacknowledged_ > 0 && client_.has_reply())) {
      TRY(read_acknowledgement());
    }
    const std::array body{head, payload};
    ++unacknowledged_;
    if (auto sent = client_.send("POST", native::kFrameRoute, attempt_query(), body); !sent) {
      while (unacknowledged_ > 0 && client_.has_reply())
        TRY(read_acknowledgement());  // It may have said why.
      return sent;
    }
    policy_.note_link(client_.socket().delivery_rate());
    return {};
  }

  Result<void> commit() {
    while (unacknowledged_ > 0) TRY(read_acknowledgement());
    TRY(sending_.source.check_unchanged());
    client_.socket().set_read_timeout(kCommitTimeoutFactor * sending_.options.timeout);
    sending_.asked_to_commit = true;
    return native::check_reply(TRY(client_.call("POST", native::kCommitRoute, attempt_query())));
  }

 private:
  Result<void> read_acknowledgement() {
    TRY(native::check_reply(TRY(client_.receive())));
    --unacknowledged_;
    sending_.advanced = true;
    return {};
  }

  Sending& sending_;
  SyncClient& client_;
  const native::OpenReply opened_;
  CompressionPolicy policy_{sending_.options.compression, processors_for_compression()};
  std::size_t unacknowledged_ = 0;
};

class SendLane final : public ReadingLane {
 public:
  SendLane(Sending& sending, Planner& planner, FrameStream& stream, std::stop_token stop)
      : ReadingLane{sending.source, planner}, sending_{sending}, stream_{stream}, stop_{std::move(stop)} {}

  Result<void> work() override {
    TRY(load_what_differs());
    withdraw_zeros(batch());
    const std::optional<Bytes> compressed = compress();
    payload_ = compressed.value_or(batch().data);
    head_ = encode_frame_head(batch(), compressed.has_value());
    return {};
  }

  Result<void> finish() override {
    TRY(sending_.wait_for_rate(batch().data.size(), stop_));
    TRY(stream_.send(bytes_of(head_), payload_));
    sending_.report.data_bytes += batch().data.size();
    sending_.report.wire_bytes += head_.size() + payload_.size();
    sending_.report.same_bytes += same_bytes_;
    sending_.options.on_progress({batch().data_done, sending_.offer.data_bytes});
    return {};
  }

 private:
  Result<void> load_what_differs() {
    same_bytes_ = 0;
    const std::uint64_t compare_until = stream_.opened().admission.compare_until;
    if (batch().span().begin >= compare_until) return load();
    const std::vector<Range> chunks = cut_at_multiples(data_ranges(batch().intervals), kCompareChunkBytes);
    if (chunks.empty()) return load();

    // Asked first, so that both disks read at once.
    if (!digest_client_) digest_client_ = TRY(SyncClient::connect(sending_, stop_));
    const std::string question = native::encode_ranges(chunks);
    const std::array body{bytes_of(question)};
    TRY(digest_client_->send("POST", native::kDigestsRoute, stream_.attempt_query(), body));
    TRY(load());
    const std::string ours = native::digests_of(chunks, batch().data, stream_.opened().attempt);
    const HttpResponse theirs = TRY(digest_client_->receive());
    TRY(native::check_reply(theirs));
    if (theirs.body.size() != ours.size()) return fail(ErrorCode::kInvalid, "the receiver left out digests");

    std::vector<Range> same;
    for (std::size_t index = 0; index < chunks.size(); ++index) {
      const std::size_t at = index * native::kDigestBytes;
      if (ours.compare(at, native::kDigestBytes, theirs.body, at, native::kDigestBytes) == 0) {
        same.push_back(chunks[index]);
      }
    }
    same_bytes_ = total_length(same);
    withdraw_data(batch(), same, IntervalKind::kSame);
    return {};
  }

  std::optional<Bytes> compress() {
    if (batch().data.empty() || !stream_.policy().should_compress()) return std::nullopt;
    const Duration before = thread_processor_time();
    const std::optional<Bytes> compressed = compressor_.compress(batch().data, compressed_.bytes());
    stream_.policy().note_attempt(batch().data.size(), thread_processor_time() - before,
                                  compressed.has_value());
    return compressed;
  }

  Sending& sending_;
  FrameStream& stream_;
  const std::stop_token stop_;
  std::unique_ptr<SyncClient> digest_client_;
  Compressor compressor_;
  AlignedBuffer compressed_{kBatchDataBytes};
  std::string head_;
  Bytes payload_;
  std::uint64_t same_bytes_ = 0;
};

}  // namespace

Result<NativeOutcome> send_native(Sending& sending, const std::stop_token& stop) {
  const NestedStop abort{stop};
  const auto client = TRY(SyncClient::connect(sending, abort.token()));
  const native::OpenRequest request{sending.offer, sending.sender_id, sending.report.attempts > 0};
  const HttpResponse response = TRY(client->call("POST", native::kOpenRoute, native::encode_open(request)));
  if (response.status == 404 && response.headers.text(native::kVersionHeader).empty()) {
    return NativeOutcome::kPeerSpeaksSsync;
  }
  TRY(native::check_reply(response));
  ++sending.report.attempts;

  FrameStream stream{sending, *client, TRY(native::decode_open_reply(response, sending.offer.size))};
  const Admission& admission = stream.opened().admission;
  Planner planner{sending.source, {sending.batch_data_bytes(), admission.max_span}, abort.token()};
  TRY(planner.skip_to(admission.resume_offset));
  TRY(run_pipeline([&] { return std::make_unique<SendLane>(sending, planner, stream, abort.token()); },
                   abort.source()));
  TRY(stream.commit());
  return NativeOutcome::kCommitted;
}

}  // namespace drover
