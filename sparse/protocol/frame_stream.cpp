#include "sparse/protocol/frame_stream.h"

#include <ctime>

#include "sparse/protocol/frame.h"
#include "sparse/transfer/pause_point.h"
#include "sparse/transfer/reading_lane.h"

namespace drover {
namespace {

// Frames sent but not yet stored. It bounds what a broken connection loses at 48 MiB.
constexpr std::size_t kWindowFrames = 24;
constexpr std::uint64_t kCompareChunkBytes = 64 * kKiB;

}  // namespace

class FrameStream::SendLane final : public ReadingLane {
 public:
  SendLane(Planner& planner, FrameStream& stream, std::stop_token stop)
      : ReadingLane{stream.sending_.source, planner},
        sending_{stream.sending_},
        stream_{stream},
        stop_{std::move(stop)} {}

  Result<void> work() override {
    TRY(pause_point("send", batch().span().begin, stop_));
    TRY(load_what_differs());
    // A helper has no say in the commit, so what it sends must be sound.
    if (sending_.options.role == SenderRole::kHelps) TRY(sending_.source.check_unchanged());
    withdraw_zeros(batch());
    const std::optional<Bytes> compressed = compress();
    payload_ = compressed.value_or(batch().data);
    head_ = encode_frame_head(batch(), compressed.has_value());
    return {};
  }

  Result<void> finish() override {
    TRY(sending_.wait_for_rate(batch().data.size(), stop_));
    TRY(stream_.send(bytes_of(head_), payload_));
    if (stream_.opened_.share == 0) sending_.note_progress(batch().data_done);
    const std::scoped_lock lock{sending_.mutex};
    sending_.report.data_bytes += batch().data.size();
    sending_.report.wire_bytes += head_.size() + payload_.size();
    sending_.report.same_bytes += same_bytes_;
    return {};
  }

 private:
  Result<void> load_what_differs() {
    same_bytes_ = 0;
    const std::uint64_t compare_until = stream_.opened_.admission.compare_until;
    if (batch().span().begin >= compare_until) return load();
    const std::vector<Range> chunks = cut_at_multiples(data_ranges(batch().intervals), kCompareChunkBytes);
    if (chunks.empty()) return load();

    // Asked first, so that both disks read at once.
    if (!digest_client_) digest_client_ = TRY(SyncClient::connect(sending_, stop_));
    const std::string question = native::encode_ranges(chunks);
    const std::array body{bytes_of(question)};
    TRY(digest_client_->send("POST", native::kDigestsRoute, native::query_for(stream_.opened_), body));
    TRY(load());
    const std::string ours = native::digests_of(chunks, batch().data, stream_.opened_.attempt);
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
    const int level = batch().data.empty() ? 0 : stream_.policy_.next_level();
    if (level == 0) return std::nullopt;
    const Duration before = this_task().runtime().processor_time();
    const std::optional<Bytes> compressed = compressor_.compress(batch().data, compressed_.bytes(), level);
    stream_.policy_.note_attempt(level, batch().data.size(), compressed ? compressed->size() : 0,
                                 this_task().runtime().processor_time() - before);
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

FrameStream::FrameStream(Sending& sending, SyncClient& client, const native::OpenReply& opened,
                         CompressionPolicy& policy, unsigned streams)
    : sending_{sending}, client_{client}, opened_{opened}, policy_{policy}, streams_{streams} {}

Result<void> FrameStream::send_all(Planner& planner, const std::stop_source& abort) {
  return run_pipeline([&] { return std::make_unique<SendLane>(planner, *this, abort.get_token()); }, abort,
                      std::max<std::size_t>(2, kLanes / streams_));
}

Result<void> FrameStream::send(Bytes head, Bytes payload) {
  while (unacknowledged_ >= kWindowFrames || (unacknowledged_ > 0 && client_.has_reply())) {
    TRY(read_acknowledgement());
  }
  const std::array body{head, payload};
  ++unacknowledged_;
  if (auto sent = client_.send("POST", native::kFrameRoute, native::query_for(opened_), body); !sent) {
    while (unacknowledged_ > 0 && client_.has_reply()) TRY(read_acknowledgement());  // It may have said why.
    return sent;
  }
  policy_.note_link(client_.socket().path().bytes_per_second, streams_);
  return {};
}

Result<void> FrameStream::await_acknowledgements() {
  while (unacknowledged_ > 0) TRY(read_acknowledgement());
  return {};
}

Result<void> FrameStream::read_acknowledgement() {
  TRY(native::check_reply(TRY(client_.receive())));
  --unacknowledged_;
  sending_.advanced = true;
  return {};
}

}  // namespace drover
