#pragma once

#include <condition_variable>
#include <deque>
#include <map>
#include <mutex>

#include "sparse/base/mutex.h"
#include "sparse/protocol/native_wire.h"
#include "sparse/protocol/reception.h"

namespace drover {

// Who is to send which part of one attempt's content, and how much of it is stored. Safe from any thread.
//
// Undivided content belongs to the share kWhole. Divided content is handed out piece by piece, lowest first,
// and each share may hold as much as it has lately stored in a fixed time. So a slow sender holds little, and
// all end together.
class Ledger {
 public:
  static constexpr std::uint64_t kWhole = 0;

  Ledger(Reception& reception, Offer offer, std::uint64_t resume_offset, std::span<const std::uint64_t> cuts);

  const Offer& offer() const { return offer_; }
  bool is_divided() const { return piece_count_ > 0; }
  // Everything before this is stored.
  std::uint64_t stored_until();
  bool is_whole() { return stored_until() == offer_.size; }

  // Gives a new share.
  Result<std::uint64_t> join();
  // Waits a moment for pieces that the share may have. An idle share takes over from those that are silent.
  Result<native::Grant> claim(std::uint64_t share, const std::stop_token& stop);
  // Stops the frames of every share.
  void dismiss_all();

  // One run of frames at a time. The token stops when the share's pieces are wanted back.
  Result<std::stop_token> begin_frames(std::uint64_t share);
  bool expects_frames(std::uint64_t share);
  // Fails unless `span` is what the share has to send next.
  Result<void> admit(std::uint64_t share, Range span);
  // In the order of admit(). `data_done` is the frame's own account.
  void note_stored(std::uint64_t share, Range span, std::uint64_t data_bytes, std::uint64_t data_done);
  // Nothing of the run is being written any more, so what it has not stored is free again.
  void end_frames(std::uint64_t share);

  Result<void> checkpoint_if_due();
  Result<void> checkpoint();

 private:
  struct Share {
    std::deque<Range> unread;
    std::deque<Range> unstored;
    std::deque<Clock::time_point> recent_pieces;  // When each was stored.
    Clock::time_point last_progress = monotonic_now();
    bool has_frames = false;
    std::stop_source dismissed;
  };

  // These need mutex_ held.
  Result<Share*> find(std::uint64_t share);
  std::uint64_t first_gap() const;
  std::uint64_t data_stored() const;
  std::size_t room_of(Share& share) const;
  void retire_absent();
  void dismiss_silent();
  void retire(std::uint64_t share);

  Reception& reception_;
  const Offer offer_;
  const std::size_t piece_count_;

  Mutex checkpoint_mutex_;  // Guards the next. Taken before mutex_.
  std::uint64_t checkpointed_;

  Mutex mutex_;
  CondVar changed_;
  std::map<std::uint64_t, std::uint64_t> free_pieces_;  // From begin to end.
  std::map<std::uint64_t, Share> shares_;
  std::uint64_t shares_made_ = 0;
  std::size_t pieces_stored_ = 0;
  std::uint64_t bytes_since_checkpoint_ = 0;
  Duration silence_timeout_;
};

}  // namespace drover
