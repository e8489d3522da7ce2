#pragma once

#include "engine/controller/replica_set.h"
#include "engine/controller/session_table.h"

namespace drover {

// Decides which front end may acknowledge writes that only its own log makes safe. That one holds the write
// token, which the membership record keeps across failovers.
//
// The promise is that the token leaves its holder only once the holder's writes are durable, or else together
// with a new content id. So a replay never overwrites another's write, and no loss goes unnoticed. Safe from
// any task.
class WriteArbiter {
 public:
  // A holder that has lost its session is awaited for `replay_grace`.
  WriteArbiter(ReplicaSet& replicas, SessionTable& sessions, ChangeSignal& changes, Duration replay_grace)
      : replicas_{replicas}, sessions_{sessions}, changes_{changes}, replay_grace_{replay_grace} {}

  // After the first election.
  void begin_grace();
  // Fails with kRefused if the holder is still awaited after `timeout`. A client never waits for itself.
  Result<void> await_replay(Duration timeout, const std::string& client = "");

  // The next three need the volume to be healthy, and mark it as in use. Unless `may_claim`, the members
  // cannot store a token.
  Result<SessionGrant> admit(const SessionPtr& session, bool may_claim);
  // Before the first write of a client that has no front end.
  Result<void> admit_direct_writer();
  // Before a revert.
  Result<void> replace_content();

  void note_replayed(const SessionPtr& session);
  // `is_flushed` says that all the writes of the session are durable.
  void note_ended(const SessionPtr& session, bool is_flushed);
  void note_direct_writer_ended();

  // What the record should say once no client is connected.
  WriteClaim claim_when_idle();

 private:
  bool is_awaited(const WriteClaim& claim, const std::string& client);
  // Ends the holder's session, and gives the claim without its token.
  Result<WriteClaim> take_token(const FrontEndSession* taker) REQUIRES(admission_mutex_);
  Result<SessionGrant> admit_writer(const SessionPtr& session, bool may_claim) REQUIRES(admission_mutex_);
  void promote_last_writer() REQUIRES(mutex_);

  ReplicaSet& replicas_;
  SessionTable& sessions_;
  ChangeSignal& changes_;
  const Duration replay_grace_;
  Mutex admission_mutex_;  // Held across a change of the claim.
  Mutex mutex_;            // Held briefly.
  SessionPtr holder_ GUARDED_BY(mutex_);
  // The replicas may lack writes that the token's holder has acknowledged.
  bool needs_replay_ GUARDED_BY(mutex_) = true;
  Clock::time_point grace_end_ GUARDED_BY(mutex_);
  std::vector<SessionPtr> shared_writers_ GUARDED_BY(mutex_);
  SessionPtr promoted_ GUARDED_BY(mutex_);
  std::size_t direct_writers_ GUARDED_BY(mutex_) = 0;
};

}  // namespace drover
