#pragma once

#include <map>
#include <string>

#include "sparse/base/log.h"

namespace drover {

// How often each operation was tried, and how often it succeeded.
struct SuccessCount {
  std::uint64_t tried = 0;
  std::uint64_t succeeded = 0;
};
using SuccessCounts = std::map<std::string, SuccessCount>;

// What a run has shown. Tasks cannot throw, so they report here and go on.
struct Findings {
  void require(const Result<void>& holds, const std::string& what) {
    if (holds) return;
    log_warning("VIOLATION: {}: {}", what, holds.error().message());
    if (violation.empty()) violation = what + ": " + holds.error().message();
  }

  void require(bool holds, const std::string& what) {
    if (!holds) require(fail(ErrorCode::kCorrupt, "it does not hold"), what);
  }

  // An operation may fail while there are faults, and at no other time.
  template <class Outcome>
  Outcome count(const std::string& operation, Outcome outcome) {
    if (!outcome) log_info("{} failed: {}", operation, outcome.error().message());
    if (faults_have_ended) {
      if (!outcome) require(outcome.error(), operation + " without a fault");
    } else {
      ++under_faults[operation].tried;
      under_faults[operation].succeeded += outcome ? 1 : 0;
    }
    return outcome;
  }

  bool faults_have_ended = false;
  std::string violation;  // The first.
  SuccessCounts under_faults;
  std::uint64_t trace = 0;
};

}  // namespace drover
