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

HttpResponse encode_open_reply(const OpenReply& reply) {
  HttpResponse response = success_reply();
  response.headers.set("drover-attempt", reply.attempt);
  response.headers.set("drover-resume-offset", reply.admission.resume_offset);
  response.headers.set("drover-compare-until", reply.admission.compare_until);
  response.headers.set("drover-max-span", reply.admission.max_span);
  return response;
}

Result<OpenReply> decode_open_reply(const HttpResponse& response, std::uint64_t content_size) {
  OpenReply reply;
  reply.attempt = TRY(response.headers.number("drover-attempt"));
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
