#pragma once

#include <bit>
#include <concepts>
#include <cstddef>
#include <cstring>
#include <span>
#include <string>
#include <string_view>

#include "sparse/base/result.h"

namespace drover {

using Bytes = std::span<const std::byte>;
using MutableBytes = std::span<std::byte>;

inline Bytes bytes_of(std::string_view text) { return std::as_bytes(std::span{text}); }
inline MutableBytes mutable_bytes_of(std::string& text) { return std::as_writable_bytes(std::span{text}); }
inline std::string_view text_of(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

inline void fill_with_zeros(MutableBytes bytes) {
  if (!bytes.empty()) std::memset(bytes.data(), 0, bytes.size());
}

// To the front of `into`. GCC 12 makes a loop over single bytes of std::ranges::copy from constant ones.
inline void copy_bytes(Bytes from, MutableBytes into) {
  CHECK(from.size() <= into.size());
  if (!from.empty()) std::memcpy(into.data(), from.data(), from.size());
}

inline bool is_all_zero(Bytes bytes) {
  return bytes.empty() ||
         (bytes[0] == std::byte{0} && std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0);
}

// Builds a record of big-endian fields, the byte order of every Drover format and of NBD.
class ByteWriter {
 public:
  template <std::unsigned_integral T>
  ByteWriter& put(T value) {
    for (int shift = 8 * (sizeof(T) - 1); shift >= 0; shift -= 8) {
      text_.push_back(static_cast<char>(value >> shift));
    }
    return *this;
  }
  ByteWriter& put_text(std::string_view text) {
    text_.append(text);
    return *this;
  }

  Bytes bytes() const { return bytes_of(text_); }
  const std::string& text() const { return text_; }

 private:
  std::string text_;
};

// Takes big-endian fields from the front of a record. Callers check remaining() first.
class ByteReader {
 public:
  explicit ByteReader(Bytes bytes) : rest_{bytes} {}

  std::size_t remaining() const { return rest_.size(); }

  template <std::unsigned_integral T>
  T get() {
    std::uint64_t value = 0;
    for (const std::byte part : get_bytes(sizeof(T)))
      value = value << 8 | std::to_integer<std::uint64_t>(part);
    return static_cast<T>(value);
  }
  Bytes get_bytes(std::size_t count) {
    CHECK(count <= rest_.size());
    return std::exchange(rest_, rest_.subspan(count)).first(count);
  }

 private:
  Bytes rest_;
};

}  // namespace drover
