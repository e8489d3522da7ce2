#pragma once

#include <cstdint>
#include <functional>
#include <stop_token>

#include "sparse/protocol/ledger.h"

namespace drover {

// Takes over a connection for a run of pipelined frames: reads, verifies, stores and acknowledges each.
struct FrameIntake {
  Reception& reception;
  HttpConnection& http;
  Ledger& ledger;
  std::uint64_t share;
  // Checks each request after the first, as the first was checked.
  std::function<Result<void>(const HttpRequest&)> check_request;

  // Starts at the body of `first`, and ends with the content's last frame or an error, which the caller
  // replies with. What was stored before an error is checkpointed.
  Result<void> run(const HttpRequest& first, const std::stop_token& stop) const;
};

}  // namespace drover
