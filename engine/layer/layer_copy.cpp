#include "engine/layer/layer_copy.h"

#include "engine/layer/chain_source.h"
#include "engine/layer/layer_patch.h"
#include "engine/layer/reflinks.h"
#include "sparse/transfer/local_copy.h"

namespace drover {
namespace {

class LayerCopySink final : public Sink {
 public:
  LayerCopySink(WritableLayer& layer, bool has_data) : layer_{layer}, has_data_{has_data} {}

  Result<Admission> open(const Offer& /*offer*/) override { return Admission{}; }

  Result<void> store(std::span<const Interval> intervals, Bytes data, IoQueue& queue) override {
    return has_data_ ? record_in_layer(layer_, intervals, data, BlockState::kAbsent)
                     : store_in_layer(layer_, intervals, data, queue, 0, BlockState::kAbsent);
  }

  Result<void> read(std::span<const Range> /*ranges*/, MutableBytes /*into*/, IoQueue& /*queue*/) override {
    return fail(ErrorCode::kRefused, "a new layer has nothing to compare");
  }

  Result<void> checkpoint(std::uint64_t /*offset*/) override { return layer_.flush(); }
  Result<void> commit() override { return layer_.flush_and_compact(); }

 private:
  WritableLayer& layer_;
  const bool has_data_;  // By reflinks.
};

}  // namespace

Result<void> copy_layer(FileSystem& fs, const Layer& layer, const std::string& path,
                        const std::stop_token& stop) {
  const auto view = std::make_shared<const ChainView>(ChainView{}.with_layer(layer));
  Layer copy = TRY(create_layer(fs, path, map_path_of(path), layer.size));
  const bool may_share = fs.may_share_blocks(path);
  const bool shares = may_share && reflink_view(*view, *copy.file, stop);
  if (may_share && !shares) TRY(copy.file->discard({0, layer.size}));
  copy.sums = std::make_shared<BlockSums>(TRY(fs.open(sums_path_of(path), OpenMode::kCreate)));
  const auto writable = TRY(WritableLayer::open(fs, path, std::move(copy)));
  LayerCopySink sink{*writable, shares};
  return copy_content(*make_chain_source(view, ChainSelection{.explicit_zeros = true}, ""), sink, stop);
}

}  // namespace drover
