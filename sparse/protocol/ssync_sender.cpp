#include "sparse/protocol/ssync_sender.h"

#include "sparse/base/hash.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/protocol/sync_client.h"
#include "sparse/transfer/reading_lane.h"

namespace drover {
namespace {

HttpFields query_for(Range range) {
  return {{"begin", std::to_string(range.begin)}, {"end", std::to_string(range.end)}};
}

Result<std::string> call(SyncClient& client, const char* method, const char* route, HttpFields query,
                         Bytes body = {}) {
  const HttpResponse response = TRY(client.call(method, route, std::move(query), body));
  if (response.status == 200) return std::string{trim(response.body)};
  return fail(ErrorCode::kIo, "the receiver answered {} with {} {}", route, response.status,
              quote(trim(response.body)));
}

// Longhorn's receiver may hang up in the middle of this reply. Silence, though, says nothing of its sync.
Result<void> close(SyncClient& client, Duration timeout) {
  client.socket().set_read_timeout(timeout);
  TRY(client.send("POST", "/v1-ssync/close", {{"checksumMethod", ""}, {"checksum", ""}}));
  const auto response = client.receive();
  if (response ? response->status == 200 : client.has_reply()) return {};
  return fail(ErrorCode::kIo, "the receiver did not confirm the end of the transfer: {}",
              response ? quote(trim(response->body)) : response.error().message());
}

class SsyncLane final : public ReadingLane {
 public:
  SsyncLane(Sending& sending, Planner& planner, bool compare, std::stop_token stop)
      : ReadingLane{sending.source, planner}, sending_{sending}, compare_{compare}, stop_{std::move(stop)} {}

  Result<void> work() override {
    sent_bytes_ = same_bytes_ = 0;
    if (!client_) client_ = TRY(SyncClient::connect(sending_, stop_));
    TRY(load());
    ByteReader data{batch().data};
    for (const auto& [range, kind] : batch().intervals) {
      if (kind == IntervalKind::kHole) {
        TRY(call(*client_, "POST", "/v1-ssync/sendHole", query_for(range)));
      } else {
        TRY(kind == IntervalKind::kData ? send_data(range, data.get_bytes(range.length()))
                                        : send_zeros(range));
      }
    }
    return {};
  }

  Result<void> finish() override {
    if (batch().span().end > sending_.furthest_offset) {
      sending_.furthest_offset = batch().span().end;
      sending_.advanced = true;
    }
    sending_.report.data_bytes += sent_bytes_;
    sending_.report.wire_bytes += sent_bytes_;
    sending_.report.same_bytes += same_bytes_;
    sending_.options.on_progress({batch().data_done, sending_.offer.data_bytes});
    return {};
  }

 private:
  Result<void> send_data(Range range, Bytes data) {
    if (compare_ && TRY(call(*client_, "GET", "/v1-ssync/getChecksum", query_for(range))) ==
                        '"' + sha512_base64(data) + '"') {
      same_bytes_ += data.size();
      return {};
    }
    TRY(sending_.wait_for_rate(data.size(), stop_));
    TRY(call(*client_, "POST", "/v1-ssync/writeData", query_for(range), data));
    sent_bytes_ += data.size();
    return {};
  }

  // To Longhorn a hole shows what lies below, so zeros that hide something must be written out.
  Result<void> send_zeros(Range range) {
    const AlignedBuffer zeros{kBatchDataBytes};
    for (const Range piece : cut_at_multiples({&range, 1}, sending_.batch_data_bytes())) {
      TRY(send_data(piece, zeros.bytes().first(piece.length())));
    }
    return {};
  }

  Sending& sending_;
  const bool compare_;
  const std::stop_token stop_;
  std::unique_ptr<SyncClient> client_;
  std::uint64_t sent_bytes_ = 0;
  std::uint64_t same_bytes_ = 0;
};

}  // namespace

Result<void> send_ssync(Sending& sending, const std::stop_token& stop) {
  HttpFields open_query = query_for({0, sending.offer.size});
  // Buffered, because Longhorn syncs only a buffered file on close, and takes any length that way.
  open_query.set("directIO", "false");
  // Receivers before v1.4 answer with nothing, and always compare.
  const bool existed =
      TRY(call(*TRY(SyncClient::connect(sending, stop)), "GET", "/v1-ssync/open", open_query)) != "false";
  ++sending.report.attempts;
  // The dialect has no way to resume but comparing: the receiver may have been replaced meanwhile.
  const bool compare = existed || sending.report.attempts > 1;

  const NestedStop abort{stop};
  Planner planner{sending.source, {.data_bytes = sending.batch_data_bytes()}, abort.token()};
  TRY(run_pipeline([&] { return std::make_unique<SsyncLane>(sending, planner, compare, abort.token()); },
                   abort.source()));
  TRY(sending.source.check_unchanged());

  const auto client = TRY(SyncClient::connect(sending, stop));
  return close(*client, kCommitTimeoutFactor * sending.options.timeout);
}

}  // namespace drover
