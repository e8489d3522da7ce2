#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <optional>

#include "sparse/base/aligned_buffer.h"
#include "sparse/base/mutex.h"
#include "sparse/net/http_connection.h"
#include "sparse/protocol/frame.h"
#include "sparse/protocol/receiver.h"

namespace drover {

enum class Dialect : std::uint8_t { kNative, kSsync };

// What a dialect makes of one request.
struct Answer {
  std::optional<HttpResponse> response;  // Absent if it has replied by itself.
  std::function<void()> afterwards;
};

// A connection's buffer and queue, made on first use.
class Workspace {
 public:
  MutableBytes buffer() { return parts().buffer.bytes(); }
  IoQueue& queue() { return parts().queue; }

 private:
  struct Parts {
    AlignedBuffer buffer{kMaxFrameDataBytes};
    IoQueue queue;
  };
  Parts& parts() { return *(parts_ ? parts_ : parts_ = std::make_unique<Parts>()); }

  std::unique_ptr<Parts> parts_;
};

// The state that both dialects share: who has the transfer, when they were last heard, and how it ended.
// Safe from any thread.
class Reception {
 public:
  // While a request is being served, the receiver is neither idle nor shut down under its reply.
  class Visit {
   public:
    explicit Visit(Reception& reception);
    Visit(const Visit&) = delete;
    Visit& operator=(const Visit&) = delete;
    ~Visit();

   private:
    Reception& reception_;
  };

  Reception(Sink& sink, ReceiveOptions options);

  Sink& sink() const { return sink_; }
  const ReceiveOptions& options() const { return options_; }
  // Stopped once the transfer has ended.
  std::stop_token over() const { return over_.get_token(); }

  // Fails if the transfer has ended, or the other dialect has it.
  Result<void> claim(Dialect dialect);
  void note_heard();
  // A sender's mistake does not end the transfer, but explains it if the sender never comes back.
  void note_problem(const Error& error);

  // Passes a sink's result through. If the sink has failed, so has the transfer.
  template <class T>
  Result<T> end_if_failed(Result<T> result) {
    if (!result) end(result.error());
    return result;
  }
  // Commits the sink, unless the transfer has ended.
  Result<void> commit();
  void end(const Error& error);

  void wait_for_end(const std::stop_token& stop);
  Result<void> outcome();

 private:
  bool is_overdue() const;
  Error silence() const;

  Sink& sink_;
  const ReceiveOptions options_;
  const Clock::time_point started_ = monotonic_now();
  std::stop_source over_;
  Mutex mutex_;
  CondVar changed_;
  std::optional<Dialect> dialect_;
  std::optional<Clock::time_point> last_heard_;
  std::string last_problem_;
  unsigned visits_ = 0;
  bool ended_ = false;
  Result<void> outcome_ = cancelled();
};

}  // namespace drover
