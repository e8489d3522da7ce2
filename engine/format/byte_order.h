#pragma once

#include "sparse/base/bytes.h"

// The fields of other programs' formats, which must lie inside `bytes`.
namespace drover {

template <std::unsigned_integral T>
T big_endian_at(std::string_view bytes, std::size_t offset) {
  return ByteReader{bytes_of(bytes.substr(offset))}.get<T>();
}

template <std::unsigned_integral T>
T little_endian_at(std::string_view bytes, std::size_t offset) {
  return static_cast<T>(__builtin_bswap64(big_endian_at<T>(bytes, offset)) >> (64 - 8 * sizeof(T)));
}

}  // namespace drover
