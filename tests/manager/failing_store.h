#pragma once

#include <atomic>

#include "manager/store/store.h"

namespace drover {

// Fails one commit, before or after it takes effect, and refuses those that etcd would.
class FailingStore final : public Store {
 public:
  FailingStore(std::unique_ptr<Store> real, bool fails_after_writing)
      : real_{std::move(real)}, fails_after_writing_{fails_after_writing} {}

  Result<Listing> list(const std::string& prefix) override { return real_->list(prefix); }
  Result<Listing> watch(const std::string& prefix, Revision after, const std::stop_token& stop) override {
    return real_->watch(prefix, after, stop);
  }
  Result<Revision> commit(const Transaction& transaction) override {
    if (transaction.writes.size() > kMaxWrites + 1) return fail(ErrorCode::kInvalid, "too many operations");
    if (writes_before_fault-- != 0) return real_->commit(transaction);
    if (fails_after_writing_) TRY(real_->commit(transaction));
    return fail(ErrorCode::kIo, "an injected fault");
  }

  std::atomic<int> writes_before_fault = -1;

 private:
  std::unique_ptr<Store> real_;
  bool fails_after_writing_;
};

}  // namespace drover
