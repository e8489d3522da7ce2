#include "engine/replica/incoming_snapshot.h"

#include "engine/replica/records.h"
#include "sparse/transfer/batch.h"
#include "sparse/transfer/sink_file.h"

namespace drover {
namespace {

class IncomingSink final : public Sink {
 public:
  IncomingSink(FileSystem& fs, IncomingSnapshot incoming)
      : fs_{fs}, incoming_{std::move(incoming)}, resume_path_{resume_name_of(incoming_.path)} {}

  Result<Admission> open(const Offer& offer) override {
    if (offer.size > incoming_.max_size) {
      return fail(ErrorCode::kRefused, "the target has {} bytes, which is smaller than the source's {}",
                  incoming_.max_size, offer.size);
    }
    incoming_.on_open();
    identity_ = offer.identity.empty()
                    ? ""
                    : fmt::format("{}/{}", offer.identity, static_cast<int>(incoming_.hole_state));
    if (!layer_ || layer_->size() != offer.size) TRY(open_layer(offer.size));

    const auto resume = read_resume_record(fs_, resume_path_);
    const bool resumable =
        resume && !identity_.empty() && resume->identity == identity_ && resume->offset <= offer.size;
    if (!resumable) TRY(forget_checkpoint());
    old_data_end_ = TRY(end_of_data(layer_->file(), offer.size));
    return Admission{.resume_offset = resumable ? resume->offset : 0, .compare_until = old_data_end_};
  }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) override {
    for (const auto& [range, kind] : intervals) {
      if (range.begin % kBlockBytes != 0 || (range.end % kBlockBytes != 0 && range.end != layer_->size())) {
        return fail(ErrorCode::kInvalid, "the interval {}..{} is not made of whole blocks", range.begin,
                    range.end);
      }
    }
    TRY(store_intervals(layer_->file(), old_data_end_, intervals, data, queue));
    for (const auto& [range, kind] : intervals) layer_->record({range.blocks_touched(), state_for(kind)});
    return {};
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) override {
    return queue.read(requests_for(layer_->file(), ranges, into));
  }

  Result<void> checkpoint(std::uint64_t offset) override {
    TRY(layer_->flush());
    return replace_file(fs_, resume_path_, encode_record(ResumeRecord{identity_, offset}));
  }

  Result<void> commit() override {
    TRY(layer_->check_writable());
    TRY(layer_->file().sync());
    return incoming_.install(layer_->copy());
  }

 private:
  BlockState state_for(IntervalKind kind) const {
    if (kind == IntervalKind::kHole) return incoming_.hole_state;
    return kind == IntervalKind::kZero ? BlockState::kZero : BlockState::kData;
  }

  // Durably, before a byte of other content can land behind it.
  Result<void> forget_checkpoint() {
    if (!TRY(fs_.exists(resume_path_))) return {};
    TRY(fs_.remove(resume_path_));
    return fs_.sync_directory(parent_directory(resume_path_));
  }

  Result<void> open_layer(std::uint64_t size) {
    auto layer = open_mapped_layer(fs_, incoming_.path, OpenMode::kWrite, TornTail::kIsPossible);
    if (!layer || layer->size != size) {
      TRY(forget_checkpoint());
      TRY(fs_.remove(incoming_.path));
      layer = TRY(create_layer(fs_, incoming_.path, size));
    }
    TRY(fs_.sync_directory(parent_directory(incoming_.path)));
    layer_ = TRY(WritableLayer::open(fs_, incoming_.path, std::move(*layer)));
    return {};
  }

  FileSystem& fs_;
  const IncomingSnapshot incoming_;
  const std::string resume_path_;
  std::string identity_;
  std::unique_ptr<WritableLayer> layer_;
  std::uint64_t old_data_end_ = 0;
};

}  // namespace

std::unique_ptr<Sink> make_incoming_sink(FileSystem& fs, IncomingSnapshot incoming) {
  return std::make_unique<IncomingSink>(fs, std::move(incoming));
}

}  // namespace drover
