#include "sparse/base/hash.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <xxhash.h>
#ifdef DROVER_XXHASH_DISPATCH
#include <xxh_x86dispatch.h>
#endif

namespace drover {

std::uint64_t checksum64(Bytes bytes, std::uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

std::array<std::uint64_t, 2> checksum128(Bytes bytes, std::uint64_t seed) {
  const XXH128_hash_t hash = XXH3_128bits_withSeed(bytes.data(), bytes.size(), seed);
  return {hash.high64, hash.low64};
}

std::string sha512_base64(Bytes bytes) {
  std::array<unsigned char, SHA512_DIGEST_LENGTH> digest{};
  CHECK(EVP_Digest(bytes.data(), bytes.size(), digest.data(), nullptr, EVP_sha512(), nullptr) == 1);
  std::array<unsigned char, 2 * digest.size()> text{};
  const int length = EVP_EncodeBlock(text.data(), digest.data(), SHA512_DIGEST_LENGTH);
  return {text.begin(), text.begin() + length};
}

Sha256::Sha256() : context_{EVP_MD_CTX_new(), EVP_MD_CTX_free} {
  CHECK(context_ && EVP_DigestInit_ex(context_.get(), EVP_sha256(), nullptr) == 1);
}

void Sha256::add(Bytes bytes) { CHECK(EVP_DigestUpdate(context_.get(), bytes.data(), bytes.size()) == 1); }

std::string Sha256::finish_hex() {
  std::array<unsigned char, SHA256_DIGEST_LENGTH> digest{};
  CHECK(EVP_DigestFinal_ex(context_.get(), digest.data(), nullptr) == 1);
  return to_hex(std::as_bytes(std::span{digest}));
}

std::string to_hex(Bytes bytes) {
  std::string text;
  for (const std::byte part : bytes) text += fmt::format("{:02x}", std::to_integer<unsigned>(part));
  return text;
}

bool secrets_equal(std::string_view left, std::string_view right) {
  return left.size() == right.size() && CRYPTO_memcmp(left.data(), right.data(), left.size()) == 0;
}

}  // namespace drover
