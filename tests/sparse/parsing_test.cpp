#include "sparse/base/hash.h"
#include "sparse/base/range.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"
#include "sparse/cli/progress_bar.h"
#include "sparse/net/address.h"
#include "tests/support/expect.h"

namespace drover {
namespace {

using namespace std::string_literals;

TEST(Size, TakesEverySpellingAsBinary) {
  for (const char* text : {"1073741824", "1G", "1Gi", "1GiB", "1gb", "1 GiB", " 1024m ", "1048576KB"}) {
    EXPECT_EQ(must(parse_size(text)), kGiB) << text;
  }
  EXPECT_EQ(must(parse_size("1.5GiB")), 1536 * kMiB);
  EXPECT_EQ(must(parse_size(".5k")), 512U);
}

TEST(Size, RefusesWhatIsNoSize) {
  for (const char* text : {"", "G", "-1", "1.5", "1,5G", "1.2.3G", "1X", "1GG", "0x10", "1e3"}) {
    EXPECT_TRUE(fails_with(parse_size(text), "is not a size")) << text;
  }
  EXPECT_TRUE(fails_with(parse_size("1025T"), "past the limit of 1 PiB"));
  EXPECT_TRUE(fails_with(parse_size("18446744073709551615P"), "past the limit"));
}

TEST(Size, FormatsForPeople) {
  EXPECT_EQ(format_size(0), "0 B");
  EXPECT_EQ(format_size(4096), "4 KiB");
  EXPECT_EQ(format_size(1536 * kMiB), "1.5 GiB");
}

TEST(Text, DecodesWhatEditorsSave) {
  for (const std::string& saved :
       {"h\xc3\xa9"s, "\xef\xbb\xbfh\xc3\xa9"s, "\xff\xfeh\0\xe9\0"s, "\xfe\xff\0h\0\xe9"s, "h\0\xe9\0"s}) {
    EXPECT_EQ(must(decode_text_file(saved)), "h\xc3\xa9");
  }
  EXPECT_TRUE(fails_with(decode_text_file("\xff\xfeh"), "UTF-16"));
}

TEST(Text, CannotSteerATerminal) {
  EXPECT_EQ(printable("a\n\x1b[2J\xff"), R"(a\x0a\x1b[2J\xff)");
  EXPECT_EQ(printable("h\xc3\xa9"), "h\xc3\xa9");
}

TEST(Address, TakesSchemesAndIpv6) {
  EXPECT_EQ(must(parse_host_port("tcp://node-1:9502")), (HostPort{"node-1", 9502}));
  EXPECT_EQ(must(parse_host_port("http://localhost:9501/")), (HostPort{"localhost", 9501}));
  EXPECT_EQ(must(parse_host_port("[::1]:80")).text(), "[::1]:80");
  for (const char* text : {"", "host", "host:", "host:0", "host:65536", "::1:80", "a b:1", "a/b:1"}) {
    EXPECT_FALSE(parse_host_port(text)) << text;
  }
}

TEST(Address, ListensBeyondLoopbackOnlyWhenTold) {
  EXPECT_TRUE(check_listen_address({"127.0.0.1", 1}, false));
  EXPECT_TRUE(fails_with(check_listen_address({"0.0.0.0", 1}, false), "--insecure"));
  EXPECT_TRUE(check_listen_address({"0.0.0.0", 1}, true));
}

TEST(Hash, MatchesLonghornsChecksumOfAZeroBlock) {
  EXPECT_EQ(sha512_base64(bytes_of(std::string(4096, '\0'))),
            "LSORPTdZ7wFwSoa0vuOsiikAIxPsyYp0JEJaeBcPIZV3gi/XfkrpYxNUdpatfVlJtY4S1QY+8u4GO1lXQKOhLQ==");
}

TEST(Progress, ShowsRateAndTimeLeftAndNeverReaches100) {
  EXPECT_EQ(describe_progress({kGiB, 2 * kGiB}, 16 * kMiB),
            "[=======>        ] 49%  1 GiB of 2 GiB  16 MiB/s  1:04 left");
  EXPECT_EQ((Progress{5, 4}.percent()), 99);
  EXPECT_EQ(Progress{}.percent(), 0);
}

}  // namespace
}  // namespace drover
