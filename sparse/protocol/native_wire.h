#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "sparse/net/http_connection.h"
#include "sparse/transfer/sink.h"

// What both ends of the native dialect must agree on, besides frames. See docs/wire-protocol.md.
namespace drover::native {

inline constexpr std::string_view kRoutePrefix = "/v1-drover/";
inline constexpr const char* kOpenRoute = "/v1-drover/open";
inline constexpr const char* kJoinRoute = "/v1-drover/join";
inline constexpr const char* kClaimRoute = "/v1-drover/claim";
inline constexpr const char* kDigestsRoute = "/v1-drover/digests";
inline constexpr const char* kFrameRoute = "/v1-drover/frame";
inline constexpr const char* kCommitRoute = "/v1-drover/commit";

// On every request and reply. It tells a Drover receiver from Longhorn's, and no web page can send it.
inline constexpr const char* kVersionHeader = "drover-protocol";
inline constexpr const char* kVersion = "1";

inline constexpr std::size_t kMaxIdentityBytes = 512;
inline constexpr std::size_t kDigestBytes = 16;
inline constexpr std::size_t kRangeBytes = 12;
inline constexpr std::size_t kCutBytes = 8;
inline constexpr std::size_t kMaxCuts = 65536;
inline constexpr std::size_t kMaxPiecesGranted = 1024;

struct OpenRequest {
  Offer offer;
  std::uint64_t sender = 0;  // The same through all of one sender's attempts.
  bool is_retry = false;
};
HttpFields encode_open(const OpenRequest& request);
Result<OpenRequest> decode_open(const HttpFields& query);

std::string encode_cuts(std::span<const std::uint64_t> cuts);
Result<std::vector<std::uint64_t>> decode_cuts(Bytes body, std::uint64_t content_size);

// Also the reply to a join.
struct OpenReply {
  std::uint64_t attempt = 0;
  Admission admission;
  std::uint64_t share = 0;  // Zero for the undivided content, so it tells a helper that none is needed.
};
HttpResponse encode_open_reply(const OpenReply& reply);
Result<OpenReply> decode_open_reply(const HttpResponse& response, std::uint64_t content_size);

// What names the attempt and the share in later requests.
HttpFields query_for(const OpenReply& opened);

struct Grant {
  std::vector<Range> pieces;  // Perhaps none for now.
  bool is_whole = false;      // Every share's pieces are stored.
  std::uint64_t data_done = 0;
};
HttpResponse encode_grant(const Grant& grant);
Result<Grant> decode_grant(const HttpResponse& response, std::uint64_t content_size);

std::string encode_ranges(std::span<const Range> ranges);
Result<std::vector<Range>> decode_ranges(Bytes body, std::uint64_t content_size);

// One digest for each range of `packed`. The attempt seeds them, so no content can be made to collide.
std::string digests_of(std::span<const Range> ranges, Bytes packed, std::uint64_t attempt);

HttpResponse success_reply(std::string body = {});
HttpResponse error_reply(const Error& error);
// The error that a reply carries, if any. Damage on the way counts as kUnavailable: it is worth a retry.
Result<void> check_reply(const HttpResponse& response);

}  // namespace drover::native
