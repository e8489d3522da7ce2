#pragma once

#include <atomic>

#include "engine/controller/election.h"
#include "engine/controller/replica_link.h"
#include "proto/controller.pb.h"
#include "sparse/base/mutex.h"
#include "sparse/base/random.h"

namespace drover {

// Who takes I/O at one moment.
struct Roster {
  std::vector<Link> members;  // RW.
  Link newcomer;              // WO, or null.
  // Fails while the volume has no members, with the reason.
  Result<void> health = fail(ErrorCode::kUnavailable, "the volume has not started");

  std::vector<Link> writers() const;
  bool has_lost_link() const;
};

// A volume's replicas, and the record on them of which hold all of its writes. A replica leaves the roster
// only once that record is durable without it. Safe from any thread.
class ReplicaSet {
 public:
  struct Forming {
    // Fail with kUnavailable while any listed replica is silent.
    bool needs_all = false;
    // Clients count on writes that were never flushed, so only a process that has stayed up will do.
    bool needs_unflushed_writes = false;
    // If any are given, go on with these alone, though they are no majority.
    std::vector<HostPort> only;
  };

  ReplicaSet(ElectionRules rules, const std::vector<HostPort>& addresses, Duration timeout);

  ~ReplicaSet();

  // Elects the members, and takes them over from any earlier controller. Gives the replicas to rebuild.
  // No I/O may be under way.
  Result<std::vector<HostPort>> form(const Forming& how, const std::stop_token& stop);

  std::shared_ptr<const Roster> roster();
  std::vector<v1::ReplicaState> states();
  std::uint64_t size() const { return size_; }
  // That of the last forming that succeeded.
  std::uint64_t served_epoch() const { return served_epoch_; }
  void note_size(std::uint64_t size) { size_ = size; }

  // Takes the outcomes of one change on the writers. Those that may not have ended as most members did are
  // dropped, and the result is that of the rest.
  // Where success alone changes no content, a minority that has succeeded stays.
  enum class Effect : std::uint8_t { kChangesContent, kNone };
  Result<void> settle(const std::vector<Outcome<>>& outcomes, Effect effect = Effect::kChangesContent);
  Result<void> drop(const std::vector<Outcome<>>& failures);
  Result<void> drop_lost();
  // Must be set before any change, and may be cleared once all changes are flushed.
  Result<void> set_in_use(bool in_use);
  bool is_in_use() const { return in_use_; }
  // Lets go of every replica, without a word to any.
  void abandon(const Error& reason);

  // Lists a replica, if need be, as one that is to be rebuilt. Returns whether it was listed before.
  bool expect(const HostPort& address);
  void give_up_on(const HostPort& address, const Error& reason);
  void forget(const HostPort& address);
  bool is_listed(const HostPort& address);
  // The spelling under which `address` is listed, or else itself.
  HostPort as_listed(const HostPort& address);
  // Whether `candidate` may be rebuilt into this volume.
  Result<void> check_newcomer(const v1::ReplicaInfo& candidate, bool force);
  Result<Link> begin_rebuild(const HostPort& address, const v1::ReplicaInfo& candidate,
                             const v1::ReplicaInfo& member, const std::stop_token& stop);
  // Both only while no I/O is under way.
  Result<void> admit(const Link& newcomer);
  Result<void> promote(const Link& newcomer);

  // Closes the links that nobody uses any more. Not from an I/O completion.
  void close_unused_links();

 private:
  struct Listed {
    HostPort address;
    std::string reason;  // Why it is no member.
    bool expected = false;
  };

  Result<Link> connect(const HostPort& address, const v1::ReplicaInfo& attached);
  Result<std::vector<Candidate>> canvass(const std::vector<HostPort>& only, const std::stop_token& stop);
  Result<void> raise_epoch(const std::vector<Candidate>& candidates, const Election& election);
  void attach(std::vector<Candidate>& candidates, const Election& election, const std::stop_token& stop);
  bool shows_successor(const v1::ReplicaInfo& replica) const;
  std::vector<Link> connect_attached(std::vector<Candidate>& candidates);
  Result<void> seat(const std::vector<Candidate>& candidates, const std::vector<Link>& links,
                    const Election& election);

  // These need change_mutex_ held.
  v1::MembershipRecord next_record(const std::vector<ReplicaIds>& sets);
  std::vector<Link> send_record(const std::vector<ReplicaIds>& sets, const std::vector<Link>& links);
  Result<void> commit(std::vector<Link> members, std::vector<Link> witnesses = {});
  Result<void> drop_locked(const std::vector<Outcome<>>& failures);
  Error fault(const Error& reason);
  void publish(Roster roster);
  void note_reason(const HostPort& address, const std::string& reason);

  const Duration timeout_;
  const std::string controller_id_ = random_uuid();
  std::atomic<std::uint64_t> size_ = 0;
  std::atomic<bool> in_use_ = false;
  std::atomic<std::uint64_t> served_epoch_ = 0;

  Mutex change_mutex_;  // Held while replicas are told of a change. Guards the next group.
  ElectionRules rules_;
  std::uint64_t epoch_ = 0;
  std::set<std::string> replaceable_;  // The instances whose data the election has found safe to replace.
  std::vector<ReplicaIds> sets_;       // Those that the next change takes over from.
  v1::MembershipRecord record_;        // The last one sent.

  Mutex state_mutex_;  // Held briefly. Guards the rest.
  std::shared_ptr<const Roster> roster_ = std::make_shared<Roster>();
  std::vector<Listed> listed_;
  std::vector<HostPort> last_members_;  // Those of the latest healthy roster.
  std::vector<Link> links_;
};

}  // namespace drover
