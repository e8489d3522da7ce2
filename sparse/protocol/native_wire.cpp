#include "sparse/protocol/native_wire.h"

#include <array>

#include "sparse/base/hash.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/protocol/frame.h"

namespace drover::native {
namespace {

struct StatusOfCode {
  ErrorCode code;
  unsigned status;
};
constexpr std::array<StatusOfCode, 8> kStatuses{{{ErrorCode::kInvalid, 400},
                                                 {ErrorCode::kDenied, 403},
                                                 {ErrorCode::kNotFound, 404},
                                                 {ErrorCode::kRefused, 409},
                                                 {ErrorCode::kCorrupt, 422},
                                                 {ErrorCode::kUnsupported, 501},
                                                 {ErrorCode::kUnavailable, 503},
                                                 {ErrorCode::kNoSpace, 507}}};

}  // namespace

HttpFields encode_open(const OpenRequest& request) {
  HttpFields query{{"identity", request.offer.identity}, {"retry", request.is_retry ? "1" : "0"}};
  query.set("size", request.offer.size);
  query.set("data", request.offer.data_bytes);
  query.set("sender", request.sender);
  return query;
}

Result<OpenRequest> decode_open(const HttpFields& query) {
  OpenRequest request;
  request.offer.size = TRY(query.number("size"));
  request.offer.data_bytes = std::min(request.offer.size, TRY(query.number("data")));
  request.offer.identity = query.text("identity");
  request.sender = TRY(query.number("sender"));
  request.is_retry = query.text("retry") == "1";
  if (request.offer.size > kMaxContentBytes) {
    return fail(ErrorCode::kInvalid, "a size of {} is past the limit of {}", request.offer.size,
                format_size(kMaxContentBytes));
  }
  if (request.offer.identity.size() > kMaxIdentityBytes || !is_utf8(request.offer.identity)) {
    return fail(ErrorCode::kInvalid, "the identity must be UTF-8 within the limit of {} bytes",
                kMaxIdentityBytes);
  }
  return request;
}

std::string encode_cuts(std::span<const std::uint64_t> cuts) {
  ByteWriter writer;
  for (const std::uint64_t cut : cuts) writer.put(cut);
  return writer.text();
}

Result<std::vector<std::uint64_t>> decode_cuts(Bytes body, std::uint64_t content_size) {
  if (body.size() % kCutBytes != 0) return fail(ErrorCode::kInvalid, "the list of cuts is cut short");
  std::vector<std::uint64_t> cuts;
  for (ByteReader reader{body}; reader.remaining() > 0;) {
    const auto cut = reader.get<std::uint64_t>();
    if (cut <= (cuts.empty() ? 0 : cuts.back()) || cut >= content_size || cut % kBlockBytes != 0)
      return fail(ErrorCode::kInvalid, "the cut at {} is out of order, outside the file or in a block", cut);
    cuts.push_back(cut);
  }
  return cuts;
}

HttpResponse encode_open_reply(const OpenReply& reply) {
  HttpResponse response = success_reply();
  response.headers.set("drover-attempt", reply.attempt);
  response.headers.set("drover-resume-offset", reply.admission.resume_offset);
  response.headers.set("drover-compare-until", reply.admission.compare_until);
  response.headers.set("drover-max-span", reply.admission.max_span);
  if (reply.share != 0) response.headers.set("drover-share", reply.share);
  return response;
}

Result<OpenReply> decode_open_reply(const HttpResponse& response, std::uint64_t content_size) {
  OpenReply reply;
  reply.attempt = TRY(response.headers.number("drover-attempt"));
  if (!response.headers.text("drover-share").empty())
    reply.share = TRY(response.headers.number("drover-share"));
  auto& [resume_offset, compare_until, max_span] = reply.admission;
  resume_offset = TRY(response.headers.number("drover-resume-offset"));
  compare_until = TRY(response.headers.number("drover-compare-until"));
  max_span =
      round_down(std::clamp(TRY(response.headers.number("drover-max-span")), kMiB, kMaxContentBytes), kMiB);
  if (resume_offset != content_size && (resume_offset > content_size || resume_offset % kBlockBytes != 0)) {
    return fail(ErrorCode::kInvalid, "the receiver asks to resume at {} of {} bytes", resume_offset,
                content_size);
  }
  return reply;
}

HttpFields query_for(const OpenReply& opened) {
  HttpFields query;
  query.set("attempt", opened.attempt);
  if (opened.share != 0) query.set("share", opened.share);
  return query;
}

HttpResponse encode_grant(const Grant& grant) {
  ByteWriter body;
  for (const Range piece : grant.pieces) body.put(piece.begin).put(piece.end);
  HttpResponse response = success_reply(body.text());
  response.headers.set("drover-whole", grant.is_whole ? "1" : "0");
  response.headers.set("drover-data-done", grant.data_done);
  return response;
}

Result<Grant> decode_grant(const HttpResponse& response, std::uint64_t content_size) {
  TRY(check_reply(response));
  Grant grant{.is_whole = response.headers.text("drover-whole") == "1",
              .data_done = TRY(response.headers.number("drover-data-done"))};
  for (ByteReader reader{bytes_of(response.body)}; reader.remaining() >= 2 * kCutBytes;) {
    const Range piece{reader.get<std::uint64_t>(), reader.get<std::uint64_t>()};
    if (piece.empty() || piece != piece.blocks_touched().clipped_to({0, content_size}))
      return fail(ErrorCode::kInvalid, "the receiver asks for the piece {}..{}", piece.begin, piece.end);
    grant.pieces.push_back(piece);
  }
  return grant;
}

std::string encode_ranges(std::span<const Range> ranges) {
  ByteWriter writer;
  for (const Range range : ranges) writer.put(range.begin).put(static_cast<std::uint32_t>(range.length()));
  return writer.text();
}

Result<std::vector<Range>> decode_ranges(Bytes body, std::uint64_t content_size) {
  if (body.size() % kRangeBytes != 0) return fail(ErrorCode::kInvalid, "the list of ranges is cut short");
  std::vector<Range> ranges;
  for (ByteReader reader{body}; reader.remaining() > 0;) {
    const auto offset = reader.get<std::uint64_t>();
    const auto length = reader.get<std::uint32_t>();
    if (!fits_within(offset, length, content_size)) {
      return fail(ErrorCode::kInvalid, "the range of {} bytes at {} lies outside the file", length, offset);
    }
    ranges.push_back(Range::at(offset, length));
  }
  if (total_length(ranges) > kMaxFrameDataBytes) {
    return fail(ErrorCode::kInvalid, "the ranges add up to more than the limit of {} bytes",
                kMaxFrameDataBytes);
  }
  return ranges;
}

std::string digests_of(std::span<const Range> ranges, Bytes packed, std::uint64_t attempt) {
  ByteWriter writer;
  ByteReader reader{packed};
  for (const Range range : ranges) {
    const auto [high, low] = checksum128(reader.get_bytes(range.length()), attempt);
    writer.put(high).put(low);
  }
  return writer.text();
}

HttpResponse success_reply(std::string body) {
  return {.headers = {{kVersionHeader, kVersion}}, .body = std::move(body)};
}

HttpResponse error_reply(const Error& error) {
  HttpResponse response = success_reply(error.message() + "\n");
  response.headers.set("content-type", "text/plain; charset=utf-8");
  response.status = 500;
  for (const auto [code, status] : kStatuses) {
    if (code == error.code()) response.status = status;
  }
  return response;
}

Result<void> check_reply(const HttpResponse& response) {
  if (response.headers.text(kVersionHeader) != kVersion) {
    return fail(ErrorCode::kUnsupported,
                "the peer is not a receiver of this protocol version: it answered {} {}", response.status,
                quote(trim(response.body)));
  }
  if (response.status == 200) return {};
  ErrorCode found = ErrorCode::kIo;
  for (const auto [code, status] : kStatuses) {
    if (status == response.status) found = code == ErrorCode::kCorrupt ? ErrorCode::kUnavailable : code;
  }
  return fail(found, "the receiver says: {}", printable(trim(response.body)));
}

}  // namespace drover::native
