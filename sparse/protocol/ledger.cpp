#include "sparse/protocol/ledger.h"

namespace drover {
namespace {

// Bounds what a power cut loses, and how long one sync can take. After a mere kill nothing stored is lost:
// the next attempt compares whatever lies past the checkpoint.
constexpr std::uint64_t kCheckpointBytes = 256 * kMiB;
// How much work a share holds. It must cover a round trip, and is the most that senders end apart.
constexpr Duration kWorkAhead = std::chrono::milliseconds{250};
constexpr std::size_t kMinPiecesHeld = 2;
constexpr std::size_t kMaxShares = 256;
constexpr Duration kLongestClaim = std::chrono::milliseconds{250};
constexpr Duration kFirstSilenceTimeout = std::chrono::seconds{1};
constexpr Duration kFirstFrameTimeout = std::chrono::seconds{10};

// Whether that was the rest of the first piece.
bool take_front(std::deque<Range>& pieces, Range span) {
  pieces.front().begin = span.end;
  if (!pieces.front().empty()) return false;
  pieces.pop_front();
  return true;
}

}  // namespace

Ledger::Ledger(Reception& reception, Offer offer, std::uint64_t resume_offset,
               std::span<const std::uint64_t> cuts)
    : reception_{reception},
      offer_{std::move(offer)},
      piece_count_{cuts.empty() ? 0 : cuts.size() + 1},
      checkpointed_{resume_offset},
      silence_timeout_{kFirstSilenceTimeout} {
  const Range wanted{resume_offset, offer_.size};
  if (!is_divided()) {
    Share& whole = shares_[kWhole];
    if (!wanted.empty()) whole.unread = whole.unstored = {wanted};
  }
  for (std::size_t index = 0; index < piece_count_; ++index) {
    const Range piece{index == 0 ? 0 : cuts[index - 1], index == cuts.size() ? offer_.size : cuts[index]};
    const Range rest = piece.clipped_to(wanted);
    rest.empty() ? void(++pieces_stored_) : void(free_pieces_.emplace(rest.begin, rest.end));
  }
}

Result<Ledger::Share*> Ledger::find(std::uint64_t share) {
  const auto found = shares_.find(share);
  if (found != shares_.end() && !found->second.dismissed.stop_requested()) return &found->second;
  return fail(ErrorCode::kUnavailable, "share {} of the transfer has been given up", share);
}

std::uint64_t Ledger::first_gap() const {
  std::uint64_t first = free_pieces_.empty() ? offer_.size : free_pieces_.begin()->first;
  for (const auto& [id, share] : shares_) {
    for (const Range piece : share.unstored) first = std::min(first, piece.begin);
  }
  return first;
}

std::uint64_t Ledger::stored_until() {
  const MutexLock lock{mutex_};
  return first_gap();
}

// The pieces hold about the same amount.
std::uint64_t Ledger::data_stored() const {
  return offer_.data_bytes / piece_count_ * pieces_stored_ +
         offer_.data_bytes % piece_count_ * pieces_stored_ / piece_count_;
}

Result<std::uint64_t> Ledger::join() {
  const MutexLock lock{mutex_};
  if (shares_.size() == kMaxShares)
    return fail(ErrorCode::kUnavailable, "the transfer has {} shares, which is the limit", kMaxShares);
  shares_.try_emplace(++shares_made_);
  return shares_made_;
}

std::size_t Ledger::room_of(Share& share) const {
  const Clock::time_point horizon = monotonic_now() - kWorkAhead;
  while (!share.recent_pieces.empty() && share.recent_pieces.front() < horizon)
    share.recent_pieces.pop_front();
  const std::size_t allowed =
      std::clamp(share.recent_pieces.size(), kMinPiecesHeld, native::kMaxPiecesGranted);
  return std::min(free_pieces_.size(), allowed - std::min(allowed, share.unstored.size()));
}

Result<native::Grant> Ledger::claim(std::uint64_t share, const std::stop_token& stop) {
  if (!is_divided()) return fail(ErrorCode::kRefused, "this attempt's content is not divided");
  MutexLock lock{mutex_};
  const auto is_done = [this] { return pieces_stored_ == piece_count_; };
  changed_.wait_for(lock, stop, kLongestClaim, [&] {
    const Result<Share*> found = find(share);
    return is_done() || !found || room_of(**found) > 0;
  });
  native::Grant grant{.is_whole = is_done(), .data_done = data_stored()};
  if (grant.is_whole) return grant;
  if (stop.stop_requested()) return fail(ErrorCode::kUnavailable, "the attempt has ended");
  retire_absent();
  Share& claimant = *TRY(find(share));
  if (claimant.unstored.empty()) {
    claimant.last_progress = monotonic_now();
    if (free_pieces_.empty()) dismiss_silent();
  }
  for (std::size_t room = room_of(claimant); room > 0; --room) {
    const auto lowest = free_pieces_.extract(free_pieces_.begin());
    grant.pieces.push_back({lowest.key(), lowest.mapped()});
    claimant.unread.push_back(grant.pieces.back());
    claimant.unstored.push_back(grant.pieces.back());
  }
  return grant;
}

// No connection's end tells of a sender that fails before its first frame, and its pieces hold the checkpoint
// back.
void Ledger::retire_absent() {
  for (auto next = shares_.begin(); next != shares_.end();) {
    const auto& [id, share] = *next++;
    if (!share.has_frames && monotonic_now() - share.last_progress >= kFirstFrameTimeout) retire(id);
  }
}

void Ledger::dismiss_silent() {
  std::vector<std::uint64_t> silent;
  for (const auto& [id, share] : shares_) {
    if (!share.unstored.empty() && !share.dismissed.stop_requested() &&
        monotonic_now() - share.last_progress >= silence_timeout_)
      silent.push_back(id);
  }
  for (const std::uint64_t id : silent) {
    Share& share = shares_.at(id);
    share.has_frames ? void(share.dismissed.request_stop()) : retire(id);
  }
  // If every link is that slow, the pieces must not go round for ever.
  if (!silent.empty()) silence_timeout_ *= 2;
}

void Ledger::dismiss_all() {
  const MutexLock lock{mutex_};
  for (auto& [id, share] : shares_) {
    if (id != kWhole) share.dismissed.request_stop();
  }
}

void Ledger::retire(std::uint64_t share) {
  for (const Range piece : shares_.at(share).unstored) free_pieces_.emplace(piece.begin, piece.end);
  shares_.erase(share);
  changed_.notify_all();
}

Result<std::stop_token> Ledger::begin_frames(std::uint64_t share) {
  const MutexLock lock{mutex_};
  Share& sender = *TRY(find(share));
  if (std::exchange(sender.has_frames, true))
    return fail(ErrorCode::kRefused, "this attempt's frames are arriving on another connection");
  return sender.dismissed.get_token();
}

bool Ledger::expects_frames(std::uint64_t share) {
  const MutexLock lock{mutex_};
  return is_divided() || !shares_.at(share).unread.empty();
}

Result<void> Ledger::admit(std::uint64_t share, Range span) {
  const MutexLock lock{mutex_};
  std::deque<Range>& unread = shares_.at(share).unread;
  if (unread.empty())
    return fail(ErrorCode::kCorrupt, "the frame starts at {}, where none is due", span.begin);
  if (span.begin != unread.front().begin) {
    return fail(ErrorCode::kCorrupt, "the frame starts at {}, where the one at {} is due", span.begin,
                unread.front().begin);
  }
  if (span.end > unread.front().end)
    return fail(ErrorCode::kCorrupt, "the frame at {} reaches past the end of its piece", span.begin);
  take_front(unread, span);
  return {};
}

void Ledger::note_stored(std::uint64_t share, Range span, std::uint64_t data_bytes, std::uint64_t data_done) {
  const MutexLock lock{mutex_};
  Share& sender = shares_.at(share);
  sender.last_progress = monotonic_now();
  bytes_since_checkpoint_ += data_bytes;
  if (take_front(sender.unstored, span) && is_divided()) {
    ++pieces_stored_;
    sender.recent_pieces.push_back(sender.last_progress);
    changed_.notify_all();
  }
  reception_.options().on_progress({is_divided() ? data_stored() : data_done, offer_.data_bytes});
}

void Ledger::end_frames(std::uint64_t share) {
  const MutexLock lock{mutex_};
  if (is_divided()) return retire(share);
  Share& whole = shares_.at(share);
  whole.unread = whole.unstored;
  whole.has_frames = false;
}

Result<void> Ledger::checkpoint_if_due() {
  {
    const MutexLock lock{mutex_};
    if (bytes_since_checkpoint_ < kCheckpointBytes || first_gap() == offer_.size) return {};
    bytes_since_checkpoint_ = 0;
  }
  return checkpoint();
}

Result<void> Ledger::checkpoint() {
  const MutexLock one_at_a_time{checkpoint_mutex_};
  const std::uint64_t offset = stored_until();
  if (offset <= checkpointed_) return {};
  checkpointed_ = offset;
  return reception_.end_if_failed(reception_.sink().checkpoint(offset));
}

}  // namespace drover
