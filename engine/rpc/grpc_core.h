#pragma once

#include <grpc/grpc.h>

#include <vector>

#include "engine/rpc/transport.h"
#include "sparse/base/event.h"

// What the channel and the server share of gRPC's core API. The C++ API cannot do their job: it gives each
// server threads of its own, and tells a handler of a cancellation only if that polls.
namespace drover::grpc_core {

inline constexpr const char* kInstanceKey = "drover-instance-bin";
// A trailer: "rejected" or "unknown".
inline constexpr const char* kOutcomeKey = "drover-outcome";
inline constexpr std::string_view kRejected = "rejected";
inline constexpr int kPingIntervalMilliseconds = 5'000;

// The process's one queue, which one thread drains.
grpc_completion_queue* queue();

// The end of one operation on that queue.
class Completion {
 public:
  // `on_end` runs on the queue's thread, and must not wait.
  explicit Completion(std::function<void()> on_end = nullptr) : on_end_{std::move(on_end)} {}

  void* tag();
  bool has_ended_by(Clock::time_point deadline) const { return ended_.wait({}, deadline); }
  // Gives whether it has succeeded.
  bool wait() const {
    ended_.wait();
    return succeeded_;
  }
  static void finish(void* tag, bool succeeded);

 private:
  std::atomic<bool> is_handed_over_ = false;
  const std::function<void()> on_end_;
  bool succeeded_ = false;
  Event ended_;
};

// Operations that start together on one call.
class Batch {
 public:
  grpc_op::grpc_op_data& add(grpc_op_type type);
  void add_message(std::string_view body);
  void start(grpc_call* call, Completion& completion);
  bool run(grpc_call* call);

 private:
  std::vector<grpc_op> operations_;
  std::unique_ptr<grpc_byte_buffer, void (*)(grpc_byte_buffer*)> message_{nullptr, grpc_byte_buffer_destroy};
};

struct Metadata {
  Metadata() { grpc_metadata_array_init(&array); }
  Metadata(const Metadata&) = delete;
  Metadata& operator=(const Metadata&) = delete;
  ~Metadata() { grpc_metadata_array_destroy(&array); }

  std::optional<std::string> find(std::string_view key) const;

  grpc_metadata_array array{};
};

class Arguments {
 public:
  void set(const char* key, int value);
  const grpc_channel_args* get();

 private:
  std::vector<grpc_arg> entries_;
  grpc_channel_args all_{};
};

struct Slice {
  Slice() : raw{grpc_empty_slice()} {}
  explicit Slice(std::string_view text) : raw{grpc_slice_from_copied_buffer(text.data(), text.size())} {}
  Slice(const Slice&) = delete;
  Slice& operator=(const Slice&) = delete;
  ~Slice() { grpc_slice_unref(raw); }

  grpc_slice raw;
};

using Call = std::unique_ptr<grpc_call, void (*)(grpc_call*)>;

std::string text_of(const grpc_slice& slice);
// Takes ownership of the buffer. Nothing if that is null, or cannot be decompressed.
std::optional<std::string> take_message(grpc_byte_buffer* buffer);
gpr_timespec deadline_after(Duration timeout);

std::unique_ptr<RpcChannel> make_channel(const ControlAddress& address, KeepAlive keep_alive);
Result<std::unique_ptr<RpcServer>> start_server(const ControlAddress& address, RpcDispatcher dispatcher);

}  // namespace drover::grpc_core
