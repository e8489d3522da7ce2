#include "sparse/transfer/content_digest.h"

#include "sparse/base/hash.h"
#include "sparse/transfer/reading_lane.h"

namespace drover {
namespace {

class DigestLane final : public ReadingLane {
 public:
  DigestLane(Source& source, Planner& planner, Sha256& hash, const ProgressHandler& on_progress)
      : ReadingLane{source, planner},
        hash_{hash},
        on_progress_{on_progress},
        total_{source.offer().data_bytes} {}

  Result<void> work() override { return load(); }

  Result<void> finish() override {
    ByteReader data{batch().data};
    for (const Range block : cut_at_multiples(data_ranges(batch().intervals), kBlockBytes)) {
      const Bytes bytes = data.get_bytes(block.length());
      if (is_all_zero(bytes)) continue;
      hash_.add(ByteWriter{}.put(block.begin).bytes());
      hash_.add(bytes);
    }
    on_progress_({batch().data_done, total_});
    return {};
  }

 private:
  Sha256& hash_;
  const ProgressHandler& on_progress_;
  std::uint64_t total_;
};

}  // namespace

Result<std::string> digest_content(Source& source, const std::stop_token& stop,
                                   const ProgressHandler& on_progress) {
  Sha256 hash;
  hash.add(ByteWriter{}.put(source.offer().size).bytes());
  const NestedStop abort{stop};
  Planner planner{source, {}, abort.token()};
  TRY(run_pipeline([&] { return std::make_unique<DigestLane>(source, planner, hash, on_progress); },
                   abort.source()));
  TRY(source.check_unchanged());
  return hash.finish_hex();
}

}  // namespace drover
