#include "engine/backup/s3_signature.h"

#include <openssl/evp.h>
#include <openssl/hmac.h>

#include <array>

#include "sparse/base/hash.h"

namespace drover {
namespace {

constexpr std::size_t kDateDigits = 8;

std::string sha256_hex(Bytes bytes) {
  Sha256 hash;
  hash.add(bytes);
  return hash.finish_hex();
}

std::string hmac_sha256(const std::string& key, std::string_view text) {
  std::array<unsigned char, EVP_MAX_MD_SIZE> mac{};
  unsigned length = 0;
  CHECK(HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()),
             reinterpret_cast<const unsigned char*>(text.data()), text.size(), mac.data(),
             &length) != nullptr);
  return {mac.begin(), mac.begin() + length};
}

struct UrlParts {
  std::string host;  // With its port, unless that is the scheme's own.
  std::string path;
  std::string query;
};

UrlParts split_url(const std::string& url) {
  const std::size_t host = url.find("://") + 3;
  const std::size_t path = url.find('/', host);
  const std::size_t query = std::min(url.find('?', path), url.size());
  UrlParts parts{url.substr(host, path - host), url.substr(path, query - path),
                 url.substr(std::min(query + 1, url.size()))};
  if (parts.host.ends_with(url.starts_with("https:") ? ":443" : ":80"))
    parts.host.erase(parts.host.rfind(':'));
  return parts;
}

}  // namespace

S3Headers sign_request(const S3Access& access, std::string_view method, const std::string& resource,
                       S3Headers headers, Bytes body, std::string timestamp) {
  std::erase_if(timestamp, [](char each) { return each == '-' || each == ':'; });
  const UrlParts url = split_url(access.bucket_url + resource);
  // The store checks the body against it, so nothing that was damaged on its way is kept.
  const std::string body_hash = headers["x-amz-content-sha256"] = sha256_hex(body);
  headers["host"] = url.host;
  headers["x-amz-date"] = timestamp;
  if (!access.session_token.empty()) headers["x-amz-security-token"] = access.session_token;

  std::string lines;
  std::string names;
  for (const auto& [name, value] : headers) {
    lines += fmt::format("{}:{}\n", name, value);
    names += (names.empty() ? "" : ";") + name;
  }
  const std::string request =
      fmt::format("{}\n{}\n{}\n{}\n{}\n{}", method, url.path, url.query, lines, names, body_hash);
  const std::string date = timestamp.substr(0, kDateDigits);
  const std::string scope = fmt::format("{}/{}/s3/aws4_request", date, access.region);
  std::string key = "AWS4" + access.secret;
  for (const char* part : {date.c_str(), access.region.c_str(), "s3", "aws4_request"})
    key = hmac_sha256(key, part);
  const std::string signature = hmac_sha256(
      key, fmt::format("AWS4-HMAC-SHA256\n{}\n{}\n{}", timestamp, scope, sha256_hex(bytes_of(request))));
  headers["authorization"] = fmt::format("AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={}, Signature={}",
                                         access.key_id, scope, names, to_hex(bytes_of(signature)));
  return headers;
}

std::string md5_base64(Bytes body) {
  std::array<unsigned char, EVP_MAX_MD_SIZE> digest{};
  unsigned length = 0;
  if (EVP_Digest(body.data(), body.size(), digest.data(), &length, EVP_md5(), nullptr) != 1) return "";
  std::array<unsigned char, 2 * sizeof digest> text{};
  return {text.begin(), text.begin() + EVP_EncodeBlock(text.data(), digest.data(), static_cast<int>(length))};
}

}  // namespace drover
