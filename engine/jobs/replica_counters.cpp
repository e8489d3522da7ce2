#include "engine/jobs/replica_counters.h"

namespace drover {

void ReplicaCounters::Transfer::add(Traffic traffic) {
  read_bytes_ += traffic.data_bytes;
  const MutexLock lock{counters_.mutex_};
  v1::TransferCounters& sums = (*counters_.counters_.mutable_transfers())[kind_];
  sums.set_read_bytes(sums.read_bytes() + traffic.data_bytes);
  sums.set_sent_bytes(sums.sent_bytes() + traffic.wire_bytes);
}

void ReplicaCounters::Transfer::complete(std::uint64_t data_bytes) {
  const MutexLock lock{counters_.mutex_};
  v1::TransferCounters& sums = (*counters_.counters_.mutable_transfers())[kind_];
  sums.set_skipped_bytes(sums.skipped_bytes() + data_bytes - std::min(data_bytes, read_bytes_.load()));
}

void ReplicaCounters::add_base_read(std::uint64_t bytes) {
  const MutexLock lock{mutex_};
  counters_.set_base_reads(counters_.base_reads() + 1);
  counters_.set_base_read_bytes(counters_.base_read_bytes() + bytes);
}

v1::Counters ReplicaCounters::read() {
  const MutexLock lock{mutex_};
  return origin_.stamped(counters_);
}

}  // namespace drover
