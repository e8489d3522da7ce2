// Where requests to S3 go, and how they are signed. Nothing is sent.
#include <filesystem>
#include <fstream>

#include "engine/backup/s3_signature.h"
#include "tests/support/expect.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

// The keys, requests and signatures are the examples in Amazon's S3 API reference.
TEST(S3Signatures, AreThoseOfAmazonsExamples) {
  const S3Access access{.bucket_url = "https://examplebucket.s3.amazonaws.com:443",
                        .region = "us-east-1",
                        .key_id = "AKIAIOSFODNN7EXAMPLE",
                        .secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"};
  const auto sign = [&access](const std::string& resource, const S3Headers& headers) {
    return sign_request(access, "GET", resource, headers, {}, "2013-05-24T00:00:00Z").at("authorization");
  };
  EXPECT_THAT(sign("/test.txt", {{"range", "bytes=0-9"}}),
              testing::EndsWith("=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"));
  EXPECT_THAT(sign("/?max-keys=2&prefix=J", {}),
              testing::EndsWith("=34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7"));
}

TEST(S3Defaults, AreTheCredentialsInTheHomeFolderAndTheRegionsEndpoint) {
  const ScratchFolder home;
  ::setenv("HOME", (home / "").c_str(), 1);
  for (const char* name : {"AWS_ACCESS_KEY_ID", "AWS_SHARED_CREDENTIALS_FILE", "AWS_PROFILE",
                           "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINTS"})
    ::unsetenv(name);
  EXPECT_TRUE(fails_with(find_s3_access({.bucket = "b"}), "there are no credentials"));
  std::filesystem::create_directory(home / ".aws");
  std::ofstream{home / ".aws/credentials"}
      << "[default]\naws_access_key_id = id\naws_secret_access_key = hush\n";
  const S3Access china = must(find_s3_access({.bucket = "b", .region = "cn-north-1"}));
  EXPECT_EQ(china.key_id + " " + china.bucket_url, "id https://b.s3.cn-north-1.amazonaws.com.cn");
  EXPECT_EQ(must(find_s3_access({.bucket = "b", .region = "ca-west-1"})).bucket_url,
            "https://b.s3.ca-west-1.amazonaws.com");
}

}  // namespace
}  // namespace drover
