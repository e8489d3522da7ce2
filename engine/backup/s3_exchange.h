#pragma once

#include <memory>
#include <stop_token>
#include <string>
#include <vector>

#include "engine/backup/s3_signature.h"
#include "sparse/base/bytes.h"
#include "sparse/base/mutex.h"
#include "sparse/base/time.h"

namespace drover {

struct S3Request {
  std::string method;
  // What follows the bucket's URL. It is signed as it stands, so it is encoded, with its query in order.
  std::string resource;
  Bytes body;
  std::uint64_t reply_limit = 0;
  S3Headers headers;
};

struct S3Reply {
  long status = 0;
  std::string body;
  S3Headers headers;
};

// Signed requests to one bucket, each tried once, over connections that are kept. Safe from any thread.
class S3Exchange {
 public:
  // A request fails when nothing has moved for `silence`.
  S3Exchange(S3Access access, Duration silence);
  ~S3Exchange();

  const S3Access& access() const { return access_; }

  // Any answer is a success. A failure that may pass is kUnavailable.
  Result<S3Reply> send(const S3Request& request, const std::stop_token& stop);

 private:
  class Connection;

  const S3Access access_;
  const Duration silence_;
  Mutex mutex_;
  std::vector<std::unique_ptr<Connection>> idle_ GUARDED_BY(mutex_);
};

}  // namespace drover
