#include "engine/replica/incoming_snapshot.h"

#include <malloc.h>

#include "engine/layer/chain_source.h"
#include "engine/layer/layer_patch.h"
#include "engine/layer/reflinks.h"
#include "engine/replica/records.h"
#include "sparse/transfer/batch.h"
#include "sparse/transfer/local_copy.h"
#include "sparse/transfer/sink_file.h"

namespace drover {
namespace {

class LayerSink final : public IncomingSink {
 public:
  LayerSink(FileSystem& fs, IncomingSnapshot incoming)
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
    const bool resumable = resume && !resume->fails_checksum && !identity_.empty() &&
                           resume->identity == identity_ && resume->offset <= offer.size &&
                           resume->map_bytes <= TRY(layer_->map_end()).bytes;
    if (!resumable) TRY(forget_checkpoint());
    old_data_end_ = TRY(end_of_data(layer_->file(), offer.size));
    if (donor_) TRY(reflink_view(*donor_, layer_->file(), donor_stop_));
    return Admission{resumable ? resume->offset : 0, old_data_end_, span_over_old_data(old_data_end_)};
  }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) override {
    if (donor_) return record_in_layer(*layer_, intervals, data, incoming_.hole_state);
    TRY(store_in_layer(*layer_, intervals, data, queue, old_data_end_, incoming_.hole_state));
    for (const auto& [range, kind] : intervals) {
      if (kind != IntervalKind::kSame) continue;
      // A crash may have left these blocks with the sums of other content.
      std::vector<BlockSum> unknown;
      for (const Range block : cut_at_multiples({&range, 1}, kBlockBytes)) unknown.push_back({block.begin});
      TRY(layer_->sums().store(unknown));
      layer_->record({range.blocks_touched(), BlockState::kData});
    }
    return {};
  }

  Result<void> read(std::span<const Range> ranges, MutableBytes into, IoQueue& queue) override {
    return queue.read(requests_for(layer_->file(), ranges, into));
  }

  Result<void> checkpoint(std::uint64_t offset) override {
    TRY(layer_->flush_without_compacting());
    return replace_file(fs_, resume_path_,
                        encode_record(ResumeRecord{identity_, offset, TRY(layer_->map_end()).bytes}));
  }

  Result<void> commit() override {
    TRY(layer_->flush_and_compact());
    const std::uint64_t size = layer_->size();
    // Installing reads the map again, on another thread's heap, and one of it in memory is enough.
    layer_.reset();
    ::malloc_trim(0);
    return incoming_.install(size);
  }

  Result<void> take_by_reflinks(std::shared_ptr<const ChainView> view, const ProgressHandler& on_progress,
                                const std::stop_token& stop) override {
    donor_ = view;
    donor_stop_ = stop;
    // Without an identity it starts from the beginning, whatever an earlier try has left.
    Result<void> outcome =
        copy_content(*make_chain_source(std::move(view), Backing::kLeaveOut, ""), *this, stop, on_progress);
    donor_.reset();
    return outcome;
  }

 private:
  // Durably, before a byte of other content can land behind it.
  Result<void> forget_checkpoint() {
    if (!TRY(fs_.exists(resume_path_))) return {};
    TRY(fs_.remove(resume_path_));
    return fs_.sync_directory(parent_directory(resume_path_));
  }

  Result<void> open_layer(std::uint64_t size) {
    const std::string& path = incoming_.path;
    auto layer = open_mapped_layer(fs_, path, map_path_of(path), OpenMode::kWrite, TornTail::kIsPossible);
    // A lack of descriptors is no reason to start over.
    if (!layer && layer.error().code() == ErrorCode::kRefused) return layer.error();
    if (!layer || layer->size != size || !TRY(fs_.exists(sums_path_of(path)))) {
      TRY(forget_checkpoint());
      TRY(fs_.remove(path));
      TRY(write_synced_file(fs_, sums_path_of(path), ""));
      layer = TRY(create_layer(fs_, path, map_path_of(path), size));
    }
    layer->sums = std::make_shared<BlockSums>(TRY(fs_.open(sums_path_of(path), OpenMode::kWrite)));
    TRY(fs_.sync_directory(parent_directory(incoming_.path)));
    layer_ = TRY(WritableLayer::open(fs_, incoming_.path, std::move(*layer), incoming_.disk_reserve));
    return {};
  }

  FileSystem& fs_;
  const IncomingSnapshot incoming_;
  const std::string resume_path_;
  std::string identity_;
  std::unique_ptr<WritableLayer> layer_;
  std::uint64_t old_data_end_ = 0;
  std::shared_ptr<const ChainView> donor_;  // During take_by_reflinks().
  std::stop_token donor_stop_;
};

}  // namespace

std::unique_ptr<IncomingSink> make_incoming_sink(FileSystem& fs, IncomingSnapshot incoming) {
  return std::make_unique<LayerSink>(fs, std::move(incoming));
}

}  // namespace drover
