#include "engine/controller/write_arbiter.h"

#include "engine/concurrency/plug.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

// A token is this, and then the number of the session that it was granted to.
std::string token_prefix_of(const FrontEndSession& session) {
  return fmt::format("{}@{}@", session.client, session.request.front_end);
}

std::string client_in(const std::string& token) { return token.substr(0, token.find('@')); }

bool is_before_token(const FrontEndSession& session, std::string_view token) {
  const std::string prefix = token_prefix_of(session);
  return token.starts_with(prefix) &&
         session.request.number <= parse_unsigned(token.substr(prefix.size())).value_or(0);
}

Error replay_is_due(const WriteClaim& claim) {
  return fail(ErrorCode::kRefused,
              "the volume is waiting for the front end of {} to reconnect and replay its writes",
              client_in(claim.write_token));
}

}  // namespace

void WriteArbiter::begin_grace() {
  const MutexLock lock{mutex_};
  grace_end_ = monotonic_now() + replay_grace_;
}

bool WriteArbiter::is_awaited(const WriteClaim& claim, const std::string& client) {
  const std::string holder = client_in(claim.write_token);
  if (holder.empty() || holder == client || !sessions_.admits(holder)) return false;
  const MutexLock lock{mutex_};
  return needs_replay_ && (holder_ || monotonic_now() < grace_end_);
}

Result<void> WriteArbiter::await_replay(Duration timeout, const std::string& client) {
  constexpr Duration kGraceCheckInterval = std::chrono::milliseconds{250};
  for (const Clock::time_point deadline = monotonic_now() + timeout;;) {
    const std::uint64_t seen = changes_.version();
    const WriteClaim claim = replicas_.claim();
    if (!is_awaited(claim, client)) return {};
    if (monotonic_now() >= deadline) return replay_is_due(claim);
    Plug::pull();
    changes_.wait(seen, {}, std::min(deadline, monotonic_now() + kGraceCheckInterval));
  }
}

Result<WriteClaim> WriteArbiter::take_token(const FrontEndSession* taker) {
  MutexLock lock{mutex_};
  const SessionPtr holder = holder_;
  lock.unlock();
  if (holder) holder->fence();
  const WriteClaim claim = replicas_.claim();
  if (is_awaited(claim, taker == nullptr ? "" : taker->client)) return replay_is_due(claim);
  lock.lock();
  // A front end that has not heard of its own token has written nothing under it.
  const bool loses_writes = needs_replay_ && !claim.write_token.empty() &&
                            (taker == nullptr || !claim.write_token.starts_with(token_prefix_of(*taker)));
  lock.unlock();
  if (!loses_writes) return WriteClaim{claim.content_id};
  log_warning("the front end of {} has not come back, so its unflushed writes are given up",
              client_in(claim.write_token));
  return WriteClaim{random_uuid()};
}

Result<SessionGrant> WriteArbiter::admit(const SessionPtr& session, bool may_claim) {
  const MutexLock admitting{admission_mutex_};
  WriteClaim claim = replicas_.claim();
  SessionGrant grant{.epoch = replicas_.served_epoch(), .content_id = claim.content_id};
  if (grant.epoch < session->request.epoch)
    return fail(ErrorCode::kRefused, "the front end has been served by a later controller");
  if (has_replaced_content(session->request, grant)) return grant;
  if (session->request.writes) return admit_writer(session, may_claim);
  if (may_claim && claim.content_id.empty()) grant.content_id = claim.content_id = random_uuid();
  TRY(replicas_.set_in_use(true, claim));
  return grant;
}

Result<SessionGrant> WriteArbiter::admit_writer(const SessionPtr& session, bool may_claim) {
  WriteClaim claim = replicas_.claim();
  const bool resumes = !claim.write_token.empty() && claim.write_token == session->request.write_token;
  // The front end has given up on this handshake, and its log is for a later one.
  if (is_before_token(*session, claim.write_token))
    return fail(ErrorCode::kRefused, "the front end has had a later session");
  if (!resumes) {
    MutexLock lock{mutex_};
    const bool is_alone = !holder_ && shared_writers_.empty() && direct_writers_ == 0;
    lock.unlock();
    claim = TRY(take_token(session.get()));
    if (may_claim && claim.content_id.empty()) claim.content_id = random_uuid();
    if (may_claim && is_alone)
      claim.write_token = token_prefix_of(*session) + std::to_string(session->request.number);
  }
  TRY(replicas_.set_in_use(true, claim));
  const std::uint64_t epoch = replicas_.served_epoch();
  const MutexLock lock{mutex_};
  needs_replay_ &= resumes;
  claim.write_token.empty() ? shared_writers_.push_back(session) : void(holder_ = session);
  return SessionGrant{epoch, needs_replay_, claim.content_id, claim.write_token};
}

Result<void> WriteArbiter::admit_direct_writer() {
  Plug::pull();
  while (true) {
    TRY(await_replay(2 * replay_grace_));
    const MutexLock admitting{admission_mutex_};
    const Result<WriteClaim> claim = take_token(nullptr);
    if (!claim) continue;  // The holder's last flush has failed.
    TRY(replicas_.set_in_use(true, *claim));
    const MutexLock lock{mutex_};
    ++direct_writers_;
    return {};
  }
}

Result<void> WriteArbiter::replace_content() {
  const MutexLock admitting{admission_mutex_};
  if (replicas_.claim().content_id.empty()) return {};
  return replicas_.set_in_use(true, WriteClaim{random_uuid()});
}

void WriteArbiter::note_replayed(const SessionPtr& session) {
  const MutexLock lock{mutex_};
  if (holder_ == session && std::exchange(needs_replay_, false)) changes_.notify();
}

void WriteArbiter::note_ended(const SessionPtr& session, bool is_flushed) {
  const MutexLock lock{mutex_};
  // Otherwise two that come back at different times would hang each other up for ever.
  if (std::erase(shared_writers_, session) > 0) return session == promoted_ ? void() : promote_last_writer();
  if (holder_ != session) return;
  holder_ = nullptr;
  needs_replay_ |= !is_flushed;
  grace_end_ = monotonic_now() + replay_grace_;
}

void WriteArbiter::note_direct_writer_ended() {
  const MutexLock lock{mutex_};
  --direct_writers_;
  promote_last_writer();
}

// It reconnects, and then gets the token.
void WriteArbiter::promote_last_writer() {
  if (direct_writers_ > 0 || shared_writers_.size() != 1) return;
  promoted_ = shared_writers_.front();
  promoted_->hang_up();
}

WriteClaim WriteArbiter::claim_when_idle() {
  WriteClaim claim = replicas_.claim();
  const MutexLock lock{mutex_};
  if (!needs_replay_) claim.write_token.clear();
  return claim;
}

}  // namespace drover
