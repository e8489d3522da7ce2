#include "sparse/protocol/frame_intake.h"

#include "sparse/protocol/compression.h"
#include "sparse/protocol/native_wire.h"
#include "sparse/transfer/pipeline.h"

namespace drover {
namespace {

// Other connections keep the disk busy too.
constexpr std::size_t kLanesOfAShare = 3;

struct IntakeState {
  const FrameIntake& intake;
  // Changed in take().
  std::optional<HttpRequest> first;
  // Changed in finish().
  bool reply_failed = false;
};

class ReceiveLane final : public Lane {
 public:
  explicit ReceiveLane(IntakeState& run) : run_{run}, intake_{run.intake} {}

  Result<bool> take() override {
    std::optional<HttpRequest> request = std::exchange(run_.first, std::nullopt);
    if (!request) {
      if (!intake_.ledger.expects_frames(intake_.share)) return false;
      request = TRY(intake_.http.read_request());
      TRY(intake_.check_request(*request));
    }
    TRY(read_frame(request->body_bytes));
    intake_.reception.note_heard();
    return true;
  }

  Result<void> work() override {
    if (header_.compressed) TRY(decompressor_.decompress(payload_, data()));
    TRY(verify_frame(bytes_of(head_), data()));
    return intake_.reception.end_if_failed(intake_.reception.sink().store(intervals_, data(), queue_));
  }

  Result<void> finish() override {
    intake_.reception.options().on_traffic({header_.data_bytes, head_.size() + payload_.size()});
    intake_.ledger.note_stored(intake_.share, span(), header_.data_bytes, header_.data_done);
    // A sender that is gone shows in take(), which lets the frames already read be stored first.
    if (!run_.reply_failed && !intake_.http.write_response(native::success_reply())) {
      run_.reply_failed = true;
      intake_.http.socket().interrupt();
    }
    TRY(intake_.ledger.checkpoint_if_due());
    intake_.reception.note_heard();
    return {};
  }

 private:
  Range span() const { return {header_.offset, intervals_.back().range.end}; }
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
    intervals_ = TRY(decode_frame_table(header_, table, intake_.ledger.offer().size));
    TRY(intake_.ledger.admit(intake_.share, span()));

    payload_ = (header_.compressed ? compressed_ : data_).bytes().first(frame_bytes - head_.size());
    return intake_.http.read_body(payload_);
  }

  IntakeState& run_;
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
  const NestedStop unwanted{stop, TRY(ledger.begin_frames(share))};
  const NestedStop abort{unwanted.token()};
  // Once replaced, the sender is owed nothing. After our own failure it is owed the reason.
  const std::stop_callback hang_up{unwanted.token(), [this] { http.socket().interrupt(); }};
  const std::stop_callback stop_reading{abort.token(), [this] { http.socket().interrupt_reads(); }};
  IntakeState state{.intake = *this, .first = first};
  auto outcome = run_pipeline([&] { return std::make_unique<ReceiveLane>(state); }, abort.source(),
                              ledger.is_divided() ? kLanesOfAShare : kLanes);
  ledger.end_frames(share);
  // A share's frames have no last one: its sender leaves when it is told that all is stored.
  if (outcome || (ledger.is_divided() && ledger.is_whole())) return {};
  // A sync of the failing disk could hold the reason back until the sender is cut off.
  if (outcome.error().code() == ErrorCode::kNoSpace || outcome.error().code() == ErrorCode::kIo)
    return outcome;
  const Result<void> saved = ledger.checkpoint();
  return !saved && outcome.error().code() == ErrorCode::kUnavailable ? saved : outcome;
}

}  // namespace drover
