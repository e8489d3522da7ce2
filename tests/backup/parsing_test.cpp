// Targets, secret files and manifests, as people and accidents leave them.
#include <fstream>

#include "engine/backup/manifest.h"
#include "engine/backup/s3_access.h"
#include "tests/support/expect.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

TEST(Targets, HaveOneUsualFormThatParsesBack) {
  for (const auto& [typed, usual] :
       std::map<std::string, std::string>{{" S3://bucket@us-east-1//a/./b/\n", "s3://bucket@us-east-1/a/b"},
                                          {"s3://bucket", "s3://bucket/"},
                                          {"s3://b@r/a b/c@d?endpoint=Example.test:9000/",
                                           "s3://b@r/a%20b/c%40d?endpoint=https://example.test:9000"},
                                          {"file:///my 100% safe?/", "file:///my%20100%25%20safe%3F"},
                                          {"file:///a%20b", "file:///a%20b"}}) {
    EXPECT_EQ(must(parse_backup_target(typed)).text(), usual);
    EXPECT_EQ(must(parse_backup_target(usual)).text(), usual);
  }
  for (const char* bad :
       {"", "/dir", "file://dir", "s3://", "s3://a b", "s3://b@r:x", "s3://b/../c", "s3://b?x=1",
        "file:///a%0Ab", "s3://b?endpoint=ftp://h", "s3://b?ca-file=relative", "s3://k:hush@b/p"}) {
    const Result<BackupTarget> parsed = parse_backup_target(bad);
    ASSERT_FALSE(parsed) << bad;
    EXPECT_EQ(parsed.error().message().find("hush"), std::string::npos);
  }
}

TEST(SecretFiles, GiveTheSameKeysHoweverTheyAreWritten) {
  const ScratchFolder folder;
  BackupTarget target{.bucket = "b", .region = "r", .endpoint = "http://127.0.0.1:1", .addressing = "path"};
  const auto expect_keys = [&](const std::string& path) {
    target.secret_file = path;
    const S3Access access = must(find_s3_access(target));
    EXPECT_EQ(access.key_id + " " + access.secret + " " + access.bucket_url,
              "id a/b+c= http://127.0.0.1:1/b");
  };
  ::unsetenv("AWS_PROFILE");
  for (const char* text :
       {"AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY=a/b+c=",
        "\xEF\xBB\xBF"
        "export AWS_ACCESS_KEY_ID=\"id\"  \r\n\r\n# old=1\r\nexport AWS_SECRET_ACCESS_KEY='a/b+c=' # new\r\n",
        "[default]\raws_access_key_id = id # ours\raws_secret_access_key\t= "
        "a/b+c=\r[other]\raws_access_key_id = no"}) {
    std::ofstream{folder / "file"} << text;
    expect_keys(folder / "file");
  }
  std::ofstream{folder / "AWS_ACCESS_KEY_ID"} << "id\n";
  std::ofstream{folder / "AWS_SECRET_ACCESS_KEY"} << "a/b+c=";
  expect_keys(folder / "");
}

TEST(Manifests, AreRefusedOrUnchangedWhateverByteIsDamaged) {
  Manifest manifest{.name = {"db", "one"}, .id = "id", .labels = {{"é\"", "\n"}}, .size = 9 * kMiB};
  manifest.chunks = {{1, name_of_chunk(bytes_of("a")), 7}, {8, name_of_chunk(bytes_of("b")), UINT64_MAX}};
  const std::string text = encode_manifest(manifest);
  EXPECT_EQ(must(decode_manifest("\xEF\xBB\xBF" + text + "\r\n")).chunks.at(1).fingerprint, UINT64_MAX);
  for (std::size_t at = 0; at + 1 < text.size(); ++at) {
    EXPECT_FALSE(decode_manifest(text.substr(0, at)));
    for (const int bit : {1, 2, 32}) {
      std::string damaged = text;
      damaged[at] = static_cast<char>(damaged[at] ^ bit);
      Result<Manifest> decoded = decode_manifest(damaged);
      EXPECT_TRUE(!decoded || encode_manifest(*decoded) == text) << damaged;
    }
  }
  EXPECT_FALSE(decode_manifest(std::string(100'000, '[') + std::string(100'000, ']')));
  manifest.size = 8 * kMiB;
  EXPECT_TRUE(fails_with(decode_manifest(encode_manifest(manifest)), "past its size"));
}

}  // namespace
}  // namespace drover
