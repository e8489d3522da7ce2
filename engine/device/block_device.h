#pragma once

#include <cstdint>
#include <functional>
#include <stop_token>
#include <string>
#include <vector>

#include "engine/device/io_outcome.h"
#include "sparse/base/bytes.h"
#include "sparse/transfer/interval.h"

namespace drover {

// kPing does nothing but show that the device answers.
enum class BlockOperation : std::uint8_t { kRead, kWrite, kWriteZeros, kFlush, kLayout, kPing };

// Its range lies inside the device. What it points to stays valid until it completes.
struct BlockRequest {
  BlockOperation operation = BlockOperation::kFlush;
  Range range;
  MutableBytes data;                        // For kRead and kWrite.
  std::vector<Interval>* layout = nullptr;  // kLayout puts data and holes here, from the range's start.
  bool durable = false;                     // Complete only once the change would survive power loss.
  bool keep_allocated = false;              // For kWriteZeros.
  std::uint64_t flush_number = 0;           // For kFlush to a replica, which stores it. Zero for none.

  bool changes_content() const {
    return operation == BlockOperation::kWrite || operation == BlockOperation::kWriteZeros;
  }
};

// Called once, on any thread, perhaps before submit() returns. It must not block.
using Completion = std::function<void(IoOutcome)>;

// What an NBD client is told of a device.
struct ExportTraits {
  std::uint64_t claimed_size = 0;
  bool is_read_only = false;
  // Another connection would not see this one's writes.
  bool is_private = false;
  std::string description;
  // Once this is stopped, the server closes the connection, and no further reply leaves.
  std::stop_token hang_up;
};

// What an NBD server serves and an NBD client offers: a volume or a replica. Requests run concurrently, and a
// flush covers every change that completed before it was submitted, through whichever connection.
class BlockDevice {
 public:
  virtual ~BlockDevice() = default;

  virtual std::uint64_t size() const = 0;
  virtual ExportTraits traits() const { return {size()}; }
  virtual void submit(const BlockRequest& request, Completion done) = 0;

  IoOutcome run(const BlockRequest& request);
};

}  // namespace drover
