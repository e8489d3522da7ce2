#include "sparse/protocol/frame_intake.h"

#include "sparse/protocol/compression.h"
#include "sparse/protocol/native_wire.h"
#include "sparse/transfer/pipeline.h"

namespace drover {
namespace {

// Bounds what a power cut loses, and how long one sync can take. After a mere kill nothing stored is lost:
// the next attempt compares whatever lies past the checkpoint.
constexpr std::uint64_t kCheckpointBytes = 256 * kMiB;

struct Run {
  const FrameIntake& intake;
  // Changed in take().
  std::optional<HttpRequest> first;
  std::uint64_t next_offset = 0;
  // Changed in finish().
  std::uint64_t bytes_since_checkpoint = 0;
  bool reply_failed = false;
};

class ReceiveLane final : public Lane {
 public:
  explicit ReceiveLane(Run& run) : run_{run}, intake_{run.intake} {}

  Result<bool> take() override {
    std::optional<HttpRequest> request = std::exchange(run_.first, std::nullopt);
    if (!request) {
      if (run_.next_offset == intake_.offer.size) return false;
      request = TRY(intake_.http.read_request());
      TRY(intake_.check_request(*request));
    }
    TRY(read_frame(request->body_bytes));
    run_.next_offset = intervals_.back().range.end;
    intake_.reception.note_heard();
    return true;
  }

  Result<void> work() override {
    if (header_.compressed) TRY(decompressor_.decompress(payload_, data()));
    TRY(verify_frame(bytes_of(head_), data()));
    return intake_.reception.end_if_failed(intake_.reception.sink().store(intervals_, data(), queue_));
  }

  Result<void> finish() override {
    Reception& reception = intake_.reception;
    intake_.stored = intervals_.back().range.end;
    reception.options().on_progress({header_.data_done, intake_.offer.data_bytes});
    // A sender that is gone shows in take(), which lets the frames already read be stored first.
    if (!run_.reply_failed && !intake_.http.write_response(native::success_reply())) {
      run_.reply_failed = true;
      intake_.http.socket().interrupt();
    }
    run_.bytes_since_checkpoint += header_.data_bytes;
    if (run_.bytes_since_checkpoint >= kCheckpointBytes && intake_.stored < intake_.offer.size) {
      run_.bytes_since_checkpoint = 0;
      TRY(reception.end_if_failed(reception.sink().checkpoint(intake_.stored)));
    }
    reception.note_heard();
    return {};
  }

 private:
  MutableBytes data() const { return data_.bytes().first(header_.data_bytes); }

  Result<void> read_frame(std::uint64_t frame_bytes) {
    if (frame_bytes < kFrameHeaderBytes || frame_bytes > kMaxFrameBytes) {
      return fail(ErrorCode::kInvalid, "a frame of {} bytes is outside the limits of {} to {}", frame_bytes,
                  kFrameHeaderBytes, kMaxFrameBytes);
    }
    head_.resize(kFrameHeaderBytes);
    TRY(intake_.http.read_body(mutable_bytes_of(head_)));
    header_ = TRY(decode_frame_header(bytes_of(head_), frame_bytes));

    head_.resize(kFrameHeaderBytes + header_.table_bytes());
    const MutableBytes table = mutable_bytes_of(head_).subspan(kFrameHeaderBytes);
    TRY(intake_.http.read_body(table));
    intervals_ = TRY(decode_frame_table(header_, table, intake_.offer.size));
    if (header_.offset != run_.next_offset) {
      return fail(ErrorCode::kCorrupt, "the frame starts at {}, where the one at {} is due", header_.offset,
                  run_.next_offset);
    }

    payload_ = (header_.compressed ? compressed_ : data_).bytes().first(frame_bytes - head_.size());
    return intake_.http.read_body(payload_);
  }

  Run& run_;
  const FrameIntake& intake_;
  AlignedBuffer data_{kMaxFrameDataBytes};
  AlignedBuffer compressed_{kMaxFrameDataBytes};
  Decompressor decompressor_;
  IoQueue queue_;
  std::string head_;
  FrameHeader header_;
  std::vector<Interval> intervals_;
  MutableBytes payload_;
};

}  // namespace

Result<void> FrameIntake::run(const HttpRequest& first, const std::stop_token& stop) const {
  const NestedStop abort{stop};
  // Replaced by a later attempt, the sender is owed nothing. After our own failure it is owed the reason.
  const std::stop_callback hang_up{stop, [this] { http.socket().interrupt(); }};
  const std::stop_callback stop_reading{abort.token(), [this] { http.socket().interrupt_reads(); }};
  Run state{.intake = *this, .first = first, .next_offset = stored};
  const std::uint64_t stored_before = stored;
  auto outcome = run_pipeline([&] { return std::make_unique<ReceiveLane>(state); }, abort.source());
  if (!outcome && stored > stored_before) {
    const auto saved = reception.end_if_failed(reception.sink().checkpoint(stored));
    if (!saved && outcome.error().code() == ErrorCode::kUnavailable) return saved.error();
  }
  return outcome;
}

}  // namespace drover
