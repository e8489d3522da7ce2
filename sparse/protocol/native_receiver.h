#pragma once

#include <cstdint>
#include <mutex>
#include <shared_mutex>
#include <stop_token>

#include "sparse/base/mutex.h"
#include "sparse/protocol/ledger.h"

namespace drover {

// The routes under /v1-drover/. Each `open` starts an attempt and ends the one before, so a connection that
// the sender gave up on can never write again.
class NativeReceiver {
 public:
  explicit NativeReceiver(Reception& reception) : reception_{reception} {}

  Answer answer(const HttpRequest& request, HttpConnection& http, Workspace& workspace);

 private:
  Result<Answer> route(const HttpRequest& request, HttpConnection& http, Workspace& workspace);
  Result<void> authorise(const HttpRequest& request) const;
  Result<void> check_attempt(const HttpRequest& request) const;

  Result<Answer> open(const HttpRequest& request, HttpConnection& http);
  Result<Answer> join(const HttpRequest& request);
  Result<Answer> claim(const HttpRequest& request);
  Result<Answer> digests(const HttpRequest& request, HttpConnection& http, Workspace& workspace);
  Result<Answer> frames(const HttpRequest& request, HttpConnection& http);
  Result<Answer> commit(const HttpRequest& request);

  Reception& reception_;

  Mutex open_mutex_;  // Guards sender_, and lets one open() at a time touch attempt_stop_.
  std::optional<std::uint64_t> sender_;

  SharedMutex attempt_mutex_;  // Exclusive to change the members below; shared to use the sink.
  native::OpenReply opened_;
  std::unique_ptr<Ledger> ledger_;  // Null while there is no attempt.
  std::stop_source attempt_stop_;
};

}  // namespace drover
