#include "sparse/protocol/share_sender.h"

#include <deque>

#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/task.h"
#include "sparse/protocol/frame_stream.h"

namespace drover {
namespace {

// Linux gives a connection 4 MiB to send from by default, so each carries over 1 GiB/s up to this.
constexpr Duration kRoundTripPerStream = std::chrono::microseconds{2500};
constexpr unsigned kMaxStreams = 8;
constexpr Duration kRejoinPause = std::chrono::milliseconds{250};

// The pieces that the receiver grants one share, in order.
class Claims {
 public:
  Claims(Sending& sending, SyncClient& client, const native::OpenReply& joined)
      : sending_{sending}, client_{client}, query_{native::query_for(joined)} {}

  // Empty once the receiver has all of the content.
  Result<Range> next() {
    while (granted_.empty()) {
      const native::Grant grant = TRY(
          native::decode_grant(TRY(client_.call("POST", native::kClaimRoute, query_)), sending_.offer.size));
      sending_.note_progress(grant.data_done);
      if (grant.is_whole) return Range{};
      granted_.assign(grant.pieces.begin(), grant.pieces.end());
    }
    const Range piece = granted_.front();
    granted_.pop_front();
    return piece;
  }

 private:
  Sending& sending_;
  SyncClient& client_;
  const HttpFields query_;
  std::deque<Range> granted_;
};

struct Streams {
  Sending& sending;
  const std::optional<std::uint64_t> attempt;
  const unsigned count;
  CompressionPolicy policy{sending.options.compression};

  Result<void> send_share(bool& has_joined, const std::stop_token& stop) {
    const NestedStop abort{stop};
    // Claims have a connection of their own, since their answers must not wait behind frames.
    const auto claiming = TRY(SyncClient::connect(sending, abort.token()));
    const HttpResponse response =
        TRY(claiming->call("POST", native::kJoinRoute, native::encode_open({sending.offer})));
    TRY(native::check_reply(response));
    const native::OpenReply joined = TRY(native::decode_open_reply(response, sending.offer.size));
    if (attempt.value_or(joined.attempt) != joined.attempt)
      return fail(ErrorCode::kUnavailable, "the receiver has begun another attempt");
    if (joined.share == 0) return {};
    has_joined = true;

    const auto framing = TRY(SyncClient::connect(sending, abort.token()));
    Claims claims{sending, *claiming, joined};
    Planner planner{sending.source, {kBatchDataBytes, joined.admission.max_span}, abort.token()};
    planner.follow(std::bind_front(&Claims::next, &claims));
    return FrameStream{sending, *framing, joined, policy, count}.send_all(planner, abort.source());
  }

  // The loss of one share need not end the attempt, and cost the others theirs.
  Result<void> run_one(const std::stop_token& stop) {
    for (Clock::time_point deadline{};;) {
      bool has_joined = false;
      const std::uint64_t before = sending.data_done;
      Result<void> outcome = send_share(has_joined, stop);
      if (outcome || !has_joined || outcome.error().code() != ErrorCode::kUnavailable) return outcome;
      if (sending.data_done > before || deadline == Clock::time_point{})
        deadline = monotonic_now() + sending.options.timeout;
      if (monotonic_now() > deadline) return outcome;
      TRY(sleep_until(monotonic_now() + kRejoinPause, stop));
    }
  }
};

}  // namespace

Result<std::vector<std::uint64_t>> find_cuts(Source& source, const std::stop_token& stop) {
  std::vector<std::uint64_t> cuts;
  Planner planner{source, {}, stop};
  const std::uint64_t size = source.offer().size;
  Batch batch;
  for (std::uint64_t batches = 1, stride = 1; TRY(planner.next(batch)) && batch.span().end < size;
       ++batches) {
    if (batches % stride == 0) cuts.push_back(batch.span().end);
    if (cuts.size() < native::kMaxCuts) continue;
    for (std::size_t index = 0; index < cuts.size() / 2; ++index) cuts[index] = cuts[2 * index + 1];
    cuts.resize(cuts.size() / 2);
    stride *= 2;
  }
  return cuts;
}

unsigned streams_for(Duration round_trip) {
  const Duration::rep least = has_tls() ? 2 : 1;
  return static_cast<unsigned>(
      std::clamp<Duration::rep>(1 + round_trip / kRoundTripPerStream, least, kMaxStreams));
}

Result<void> send_shares(Sending& sending, std::optional<std::uint64_t> attempt, unsigned streams,
                         const std::stop_token& stop) {
  Streams all{sending, attempt, streams};
  const NestedStop ended{stop};
  Result<void> first_outcome;
  std::vector<Task> running;
  running.reserve(streams);
  for (unsigned index = 0; index < streams; ++index) {
    // The first to end speaks for all: either the receiver has everything, or the attempt has failed.
    running.emplace_back([&] {
      Result<void> outcome = all.run_one(ended.token());
      if (ended.source().request_stop()) first_outcome = std::move(outcome);
    });
  }
  running.clear();
  return stop.stop_requested() ? cancelled() : first_outcome;
}

}  // namespace drover
