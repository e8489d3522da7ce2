#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include "sparse/base/bytes.h"

struct evp_md_ctx_st;

namespace drover {

// XXH3. Passing one result as the next seed covers several pieces.
std::uint64_t checksum64(Bytes bytes, std::uint64_t seed = 0);
std::array<std::uint64_t, 2> checksum128(Bytes bytes, std::uint64_t seed);

std::string sha512_base64(Bytes bytes);

class Sha256 {
 public:
  Sha256();
  void add(Bytes bytes);
  std::string finish_hex();

 private:
  std::unique_ptr<evp_md_ctx_st, void (*)(evp_md_ctx_st*)> context_;
};

std::string to_hex(Bytes bytes);

// Takes the same time wherever the first difference lies.
bool secrets_equal(std::string_view left, std::string_view right);

}  // namespace drover
