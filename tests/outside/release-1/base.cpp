#include <fcntl.h>

#include <cerrno>

#include "parts.h"
#include "sparse/base/aligned_buffer.h"
#include "sparse/base/bytes.h"
#include "sparse/base/fd.h"
#include "sparse/base/hash.h"
#include "sparse/base/log.h"
#include "sparse/base/nested_stop.h"
#include "sparse/base/random.h"
#include "sparse/base/range.h"
#include "sparse/base/range_map.h"
#include "sparse/base/result.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/base/time.h"

namespace outside {
namespace {

using namespace drover;

void use_errors() {
  int number = 0;
  for (const ErrorCode code :
       {ErrorCode::kInvalid, ErrorCode::kNotFound, ErrorCode::kExists, ErrorCode::kRefused,
        ErrorCode::kCorrupt, ErrorCode::kUnsupported, ErrorCode::kDenied, ErrorCode::kNoSpace, ErrorCode::kIo,
        ErrorCode::kUnavailable, ErrorCode::kCancelled})
    CHECK(static_cast<int>(code) == number++);
  const Result<int> failed = Result<int>{fail(ErrorCode::kIo, "disk {}", 2)}.while_doing("read");
  CHECK(!failed && failed.error().message() == "read: disk 2");
  CHECK(Result<int>{7}.take() == 7 && cancelled().code() == ErrorCode::kCancelled);
  CHECK(error_from_errno(ENOSPC).code() == ErrorCode::kNoSpace);
  CHECK(fail_errno(ENOENT, "open {}", "it").code() == ErrorCode::kNotFound);
}

void use_bytes_and_hashes() {
  const AlignedBuffer buffer{kBlockBytes};
  fill_with_zeros(buffer.bytes());
  CHECK(buffer.bytes().size() == kBlockBytes && is_all_zero(buffer.bytes()));
  ByteWriter writer;
  writer.put(std::uint16_t{0x0102}).put_text("abc");
  CHECK(to_hex(writer.bytes()) == "0102616263" && writer.text().size() == 5);
  ByteReader reader{writer.bytes()};
  CHECK(reader.get<std::uint16_t>() == 0x0102 && text_of(reader.get_bytes(reader.remaining())) == "abc");

  const Bytes abc = bytes_of("abc");
  Sha256 hash;
  hash.add(abc);
  CHECK(hash.finish_hex().starts_with("ba7816bf") && sha512_base64(abc).starts_with("3a81oZNh"));
  CHECK(checksum64(abc) == 0x78af5f94892f3950 && checksum64(abc, 1) != checksum64(abc));
  CHECK(checksum128(abc, 1) != checksum128(abc, 2) && secrets_equal("a", "a") && !secrets_equal("a", "b"));
  const std::uint64_t number = random_number();
  CHECK(random_number() != number && random_uuid().size() == 36 && random_name("x").starts_with("x"));
}

void use_ranges() {
  static_assert(kTiB == kKiB * kGiB && kGiB == kKiB * kMiB && kMaxContentBytes >= kTiB);
  static_assert(round_down(5, 4) == 4 && round_up(5, 4) == 8 && fits_within(1, 2, 3));
  constexpr Range kRange = Range::at(100, 2 * kBlockBytes);
  static_assert(kRange.blocks_inside().length() == kBlockBytes && kRange.blocks_touched().begin == 0);
  static_assert(kRange.overlaps({0, 101}) && kRange.clipped_to({0, 100}).empty());

  RangeMap<int> map;
  map.assign({0, 10}, 1);
  map.erase({4, 6});
  CHECK(!map.empty() && map.size() == 2 && map.end_of_run(0, 1) == 4);
  std::uint64_t covered = 0;
  map.for_each([&covered](Range range, int /*value*/) { covered += range.length(); });
  map.tile({0, 10}, [&covered](Range range, std::optional<int> value) {
    if (!value) covered += range.length();
    return true;
  });
  CHECK(covered == 10);
}

Result<void> use_text() {
  CHECK(trim(" a ") == "a" && to_lower("A") == "a" && parse_unsigned("12") == 12U && is_utf8("a"));
  CHECK(printable("a\n") != "a\n" && quote("a") == "\"a\"" && format_size(4 * kKiB) == "4 KiB");
  const bool truth = TRY(parse_boolean("True"));
  const std::string decoded = TRY(decode_text_file("\xef\xbb\xbfx"));
  const std::uint64_t size = TRY(parse_size("1.5GiB"));
  CHECK(truth && decoded == "x" && size == 1536 * kMiB);
  return {};
}

Result<void> use_log() {
  set_log_format(TRY(parse_log_format("json")));
  CHECK(log_format() == LogFormat::kJson && std::string{kLogFormatVariable} == "DROVER_LOG_FORMAT");
  set_log_format(LogFormat::kText);
  set_log_subject_of_process({.volume = "vol", .job = ""});
  const LogScope scope{LogSubject{"", "outside"}};
  CHECK(log_subject_of_thread().job == "outside");
  log_line(LogLevel::kError, "an error");
  log_info("{} line", 1);
  log_warning("{} lines", 2);
  log_if_failed(cancelled());
  CHECK(log_line_of_process("one", "line") == "one: line" && failure_in_log_line("one", "one: why") == "why");
  return {};
}

Result<void> use_time_and_descriptors() {
  const Duration half = from_seconds(0.5);
  CHECK(to_seconds(half) == 0.5 && utc_timestamp().ends_with("Z"));
  const NestedStop outer{{}};
  const NestedStop inner{outer.token(), {}};
  outer.source().request_stop();
  wait_for_stop(inner.token());
  CHECK(!sleep_until(Clock::now() + half, inner.token()));

  allow_many_open_files();
  const Fd null = TRY(open_descriptor("/dev/null", O_RDONLY));
  CHECK(null && null.get() >= 0 && !Fd{} && !Fd{-1});
  return {};
}

}  // namespace

Result<void> use_base() {
  use_errors();
  use_bytes_and_hashes();
  use_ranges();
  TRY(use_text());
  TRY(use_log());
  return use_time_and_descriptors();
}

}  // namespace outside
