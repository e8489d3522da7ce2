#include "engine/rpc/grpc_core.h"

#include <absl/synchronization/mutex.h>
#include <grpc/byte_buffer_reader.h>
#include <grpc/support/log.h>

#include <cstring>
#include <span>
#include <thread>

#include "engine/rpc/grpc_setup.h"
#include "sparse/base/log.h"

namespace drover {

void set_up_grpc() {
  // Debian's Abseil keeps a graph of every lock that is taken, which costs more than the calls do.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  gpr_set_log_function([](gpr_log_func_args* entry) { log_warning("gRPC: {}", entry->message); });
}

RpcTransport& current_rpc_transport() {
  struct GrpcTransport final : RpcTransport {
    std::unique_ptr<RpcChannel> connect(const ControlAddress& address, KeepAlive keep_alive) override {
      return grpc_core::make_channel(address, keep_alive);
    }
    Result<std::unique_ptr<RpcServer>> serve(const ControlAddress& address,
                                             RpcDispatcher dispatcher) override {
      return grpc_core::start_server(address, std::move(dispatcher));
    }
  };
  static RpcTransport* const grpc = new GrpcTransport;
  RpcTransport* own = kRpcTransportOfTask.get();
  return own != nullptr ? *own : *grpc;
}

namespace grpc_core {

// It and gRPC itself stay until the process ends.
grpc_completion_queue* queue() {
  static grpc_completion_queue* const shared = [] {
    set_up_grpc();
    grpc_init();
    grpc_completion_queue* made = grpc_completion_queue_create_for_next(nullptr);
    std::thread{[made] {
      ::pthread_setname_np(::pthread_self(), "drover-grpc");
      while (true) {
        const grpc_event event =
            grpc_completion_queue_next(made, gpr_inf_future(GPR_CLOCK_MONOTONIC), nullptr);
        if (event.type == GRPC_OP_COMPLETE) Completion::finish(event.tag, event.success != 0);
      }
    }}.detach();
    return made;
  }();
  return shared;
}

// The flag orders the two threads' accesses for ThreadSanitizer, which cannot see into gRPC.
void* Completion::tag() {
  is_handed_over_ = true;
  return this;
}

void Completion::finish(void* tag, bool succeeded) {
  Completion& completion = *static_cast<Completion*>(tag);
  CHECK(completion.is_handed_over_);
  completion.succeeded_ = succeeded;
  if (completion.on_end_) completion.on_end_();
  completion.ended_.set();
}

grpc_op::grpc_op_data& Batch::add(grpc_op_type type) {
  grpc_op& operation = operations_.emplace_back();
  std::memset(&operation, 0, sizeof operation);
  operation.op = type;
  return operation.data;
}

void Batch::add_message(std::string_view body) {
  Slice slice{body};
  message_.reset(grpc_raw_byte_buffer_create(&slice.raw, 1));
  add(GRPC_OP_SEND_MESSAGE).send_message.send_message = message_.get();
}

void Batch::start(grpc_call* call, Completion& completion) {
  CHECK(grpc_call_start_batch(call, operations_.data(), operations_.size(), completion.tag(), nullptr) ==
        GRPC_CALL_OK);
}

bool Batch::run(grpc_call* call) {
  Completion completion;
  start(call, completion);
  return completion.wait();
}

std::optional<std::string> Metadata::find(std::string_view key) const {
  for (const grpc_metadata& entry : std::span{array.metadata, array.count}) {
    if (text_of(entry.key) == key) return text_of(entry.value);
  }
  return std::nullopt;
}

void Arguments::set(const char* key, int value) {
  entries_.push_back({.type = GRPC_ARG_INTEGER, .key = const_cast<char*>(key), .value = {.integer = value}});
}

const grpc_channel_args* Arguments::get() {
  all_ = {entries_.size(), entries_.data()};
  return &all_;
}

std::string text_of(const grpc_slice& slice) {
  return {reinterpret_cast<const char*>(GRPC_SLICE_START_PTR(slice)), GRPC_SLICE_LENGTH(slice)};
}

std::optional<std::string> take_message(grpc_byte_buffer* buffer) {
  std::optional<std::string> body;
  if (buffer == nullptr) return body;
  if (grpc_byte_buffer_reader reader; grpc_byte_buffer_reader_init(&reader, buffer) != 0) {
    body.emplace().reserve(grpc_byte_buffer_length(buffer));
    for (grpc_slice* part = nullptr; grpc_byte_buffer_reader_peek(&reader, &part) != 0;)
      body->append(reinterpret_cast<const char*>(GRPC_SLICE_START_PTR(*part)), GRPC_SLICE_LENGTH(*part));
    grpc_byte_buffer_reader_destroy(&reader);
  }
  grpc_byte_buffer_destroy(buffer);
  return body;
}

gpr_timespec deadline_after(Duration timeout) {
  return gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                      gpr_time_from_nanos(std::chrono::nanoseconds{timeout}.count(), GPR_TIMESPAN));
}

}  // namespace grpc_core
}  // namespace drover
