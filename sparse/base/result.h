#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <variant>

namespace drover {

enum class ErrorCode : std::uint8_t {
  kInvalid,      // The request is malformed, whatever the state.
  kNotFound,     //
  kExists,       //
  kRefused,      // Well formed, but not allowed in the present state.
  kCorrupt,      // Stored or received bytes are damaged.
  kUnsupported,  // A newer format, or a feature that is absent here.
  kDenied,       //
  kNoSpace,      //
  kIo,           //
  kUnavailable,  // A peer is unreachable or silent. Trying again may help.
  kCancelled,    //
};

// Callers branch on the code; people read the message.
class Error {
 public:
  Error(ErrorCode code, std::string message) : code_{code}, message_{std::move(message)} {}

  ErrorCode code() const { return code_; }
  const std::string& message() const { return message_; }

  // The same error, reading "ACTION: MESSAGE".
  Error while_doing(std::string_view action) const;

 private:
  ErrorCode code_;
  std::string message_;
};

template <class... Args>
Error fail(ErrorCode code, fmt::format_string<Args...> format, Args&&... args) {
  return Error{code, fmt::format(format, std::forward<Args>(args)...)};
}

Error error_from_errno(int number);

// Reads as "open a.img: No such file or directory".
template <class... Args>
Error fail_errno(int number, fmt::format_string<Args...> action, Args&&... args) {
  return error_from_errno(number).while_doing(fmt::format(action, std::forward<Args>(args)...));
}

inline Error cancelled() { return Error{ErrorCode::kCancelled, "cancelled"}; }

[[noreturn]] void check_failed(const char* condition, const char* file, int line);

// For our own mistakes; aborts in release builds too. The world's mistakes are returned as errors.
#define CHECK(condition) ((condition) ? void() : ::drover::check_failed(#condition, __FILE__, __LINE__))

template <class T>
class [[nodiscard]] Result {
 public:
  template <class U = T>
    requires(std::is_convertible_v<U &&, T> && !std::is_same_v<std::remove_cvref_t<U>, Result>)
  Result(U&& value) : state_{std::in_place_index<0>, std::forward<U>(value)} {}
  Result(Error error) : state_{std::in_place_index<1>, std::move(error)} {}

  explicit operator bool() const { return state_.index() == 0; }
  T& operator*() { return std::get<0>(state_); }
  const T& operator*() const { return std::get<0>(state_); }
  T* operator->() { return &**this; }
  const T* operator->() const { return &**this; }
  T take() && { return std::move(**this); }
  const Error& error() const { return std::get<1>(state_); }

  Result while_doing(std::string_view action) && {
    if (!*this) return error().while_doing(action);
    return std::move(*this);
  }

 private:
  std::variant<T, Error> state_;
};

template <>
class [[nodiscard]] Result<void> {
 public:
  Result() = default;
  Result(Error error) : state_{std::move(error)} {}

  explicit operator bool() const { return state_.index() == 0; }
  void take() && { CHECK(*this); }
  const Error& error() const { return std::get<1>(state_); }

  Result while_doing(std::string_view action) && {
    if (!*this) return error().while_doing(action);
    return {};
  }

 private:
  std::variant<std::monostate, Error> state_;
};

// Yields the value of a Result, or returns its error from the enclosing function.
#define TRY(...) DROVER_TRY_AS(DROVER_JOIN(tried_, __COUNTER__), __VA_ARGS__)
// NOLINTBEGIN(bugprone-macro-parentheses): `name` is declared here.
#define DROVER_TRY_AS(name, ...)    \
  ({                                \
    auto name = (__VA_ARGS__);      \
    if (!name) return name.error(); \
    std::move(name).take();         \
  })
// NOLINTEND(bugprone-macro-parentheses)
#define DROVER_JOIN(left, right) DROVER_JOIN_EXPANDED(left, right)
#define DROVER_JOIN_EXPANDED(left, right) left##right

}  // namespace drover
