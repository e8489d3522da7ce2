#pragma once

#include "sparse/base/aligned_buffer.h"
#include "sparse/transfer/pipeline.h"
#include "sparse/transfer/planner.h"

namespace drover {

// The half of a lane that takes batches from a source. Subclasses deliver them.
class ReadingLane : public Lane {
 public:
  ReadingLane(Source& source, Planner& planner) : source_{source}, planner_{planner} {}

  Result<bool> take() final { return planner_.next(batch_, source_.largest_batch()); }

 protected:
  Result<void> load() { return load_data(batch_, source_, buffer_.bytes(), queue_); }
  Batch& batch() { return batch_; }
  IoQueue& queue() { return queue_; }

 private:
  Source& source_;
  Planner& planner_;
  AlignedBuffer buffer_{kBatchDataBytes};
  IoQueue queue_;
  Batch batch_;
};

}  // namespace drover
