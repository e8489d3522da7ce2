#pragma once

#include <cstdint>

#include "sparse/base/result.h"

namespace drover {

// What became of a request to a replica or a volume. Whether replicas may now differ is decided by this, and
// never by an error's code.
//
// A plain Error converts to kUnknown, and TRY passes on only the Error. So a claim that nothing has changed
// cannot outlive the function that knew it, unless a caller repeats it on purpose.
class [[nodiscard]] IoOutcome {
 public:
  enum class Kind : std::uint8_t {
    kUnknown,      // It may have been applied wholly, in part, or not at all.
    kApplied,      //
    kRejected,     // Nothing has changed.
    kNeedsSource,  // Nothing has changed, and it may succeed once a lazy clone's source has sent more data.
    kDamaged,      // It has met a block that cannot be read or is wrong. Nothing has changed.
  };

  IoOutcome() : IoOutcome{Error{ErrorCode::kIo, "no reply"}} {}
  IoOutcome(Error cause) : IoOutcome{Kind::kUnknown, std::move(cause)} {}

  static IoOutcome applied() { return {Kind::kApplied, {}}; }
  static IoOutcome rejected(Error cause) { return {Kind::kRejected, std::move(cause)}; }
  static IoOutcome needs_source(Error cause) { return {Kind::kNeedsSource, std::move(cause)}; }
  static IoOutcome damaged(Error cause) { return {Kind::kDamaged, std::move(cause)}; }
  // Applied, or else of the kind `failure`.
  static IoOutcome of(Result<void> result, Kind failure = Kind::kUnknown) {
    CHECK(failure != Kind::kApplied);
    const Kind kind = result ? Kind::kApplied : failure;
    return {kind, std::move(result)};
  }

  Kind kind() const { return kind_; }
  bool is_unknown() const { return kind_ == Kind::kUnknown; }
  bool is_rejected() const { return kind_ == Kind::kRejected; }
  bool is_damaged() const { return kind_ == Kind::kDamaged; }
  bool is_waiting_for_source() const { return kind_ == Kind::kNeedsSource; }

  // These make it usable as a Result<void>.
  explicit operator bool() const { return kind_ == Kind::kApplied; }
  const Error& error() const { return result_.error(); }
  void take() && { CHECK(*this); }
  const Result<void>& result() const { return result_; }
  Result<void> while_doing(std::string_view action) const {
    return Result<void>{result_}.while_doing(action);
  }
  operator Result<void>() const { return result_; }

 private:
  IoOutcome(Kind kind, Result<void> result) : kind_{kind}, result_{std::move(result)} {}

  Kind kind_;
  Result<void> result_;
};

// As TRY, for a step before which nothing has changed, and which changes nothing if it fails.
#define TRY_OR_REJECT(...)                                               \
  ({                                                                     \
    auto precondition = (__VA_ARGS__);                                   \
    if (!precondition) return IoOutcome::rejected(precondition.error()); \
    std::move(precondition).take();                                      \
  })

}  // namespace drover
