#include "engine/controller/client_devices.h"

#include "sparse/base/log.h"

namespace drover {
namespace {

Result<void> flush_after_client(Mirror& mirror) {
  if (!mirror.has_unflushed_writes()) return {};
  return mirror.run({BlockOperation::kFlush}).while_doing("flush after a client left");
}

class DirectDevice final : public BlockDevice {
 public:
  explicit DirectDevice(ClientContext context) : context_{std::move(context)} {}

  ~DirectDevice() override {
    log_if_failed(flush_after_client(context_.mirror));
    if (is_writer_) context_.arbiter.note_direct_writer_ended();
  }

  std::uint64_t size() const override { return context_.mirror.size(); }

  void submit(const BlockRequest& request, Completion done) override {
    if (request.changes_content() && !is_writer_) {
      if (const Result<void> admitted = become_writer(); !admitted) return done(admitted.error());
    }
    context_.mirror.submit(request, std::move(done));
  }

 private:
  Result<void> become_writer() {
    const MutexLock lock{mutex_};
    if (!is_writer_) TRY(context_.arbiter.admit_direct_writer());
    is_writer_ = true;
    return {};
  }

  const ClientContext context_;
  Mutex mutex_;
  std::atomic<bool> is_writer_ = false;
};

class FrontEndDevice final : public BlockDevice {
 public:
  FrontEndDevice(ClientContext context, SessionPtr session, std::uint64_t epoch)
      : context_{std::move(context)}, session_{std::move(session)}, epoch_{epoch} {}

  ~FrontEndDevice() override {
    context_.arbiter.note_ended(session_, static_cast<bool>(flush_after_client(context_.mirror)));
  }

  std::uint64_t size() const override { return context_.mirror.size(); }

  void submit(const BlockRequest& request, Completion done) override {
    if (session_->is_hung_up()) return done(Error{ErrorCode::kIo, "the session has ended"});
    const bool is_flush = request.operation == BlockOperation::kFlush;
    context_.mirror.submit(request, [this, is_flush, done = std::move(done)](IoOutcome outcome) {
      // A replay ends with the session's first flush.
      if (outcome && is_flush) context_.arbiter.note_replayed(session_);
      if (outcome.is_unknown() && has_lost_members()) session_->hang_up();
      done(std::move(outcome));
    });
  }

 private:
  bool has_lost_members() const {
    const auto active = context_.replicas.active();
    return !active->health || active->has_lost_link() || context_.replicas.served_epoch() != epoch_;
  }

  const ClientContext context_;
  const SessionPtr session_;
  const std::uint64_t epoch_;
};

}  // namespace

std::unique_ptr<BlockDevice> make_direct_device(ClientContext context) {
  return std::make_unique<DirectDevice>(std::move(context));
}

std::unique_ptr<BlockDevice> make_session_device(ClientContext context, SessionPtr session,
                                                 std::uint64_t epoch) {
  return std::make_unique<FrontEndDevice>(std::move(context), std::move(session), epoch);
}

}  // namespace drover
