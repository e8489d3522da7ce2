#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <stdexcept>

#include "engine/device/io_outcome.h"
#include "sparse/base/result.h"

namespace drover {

// The value, or an exception that fails the test with the error's message.
template <class T>
T must(Result<T> result) {
  if (!result) throw std::runtime_error{result.error().message()};
  return std::move(result).take();
}

template <class T>
testing::AssertionResult fails_with(const Result<T>& result, std::string_view words) {
  if (result) return testing::AssertionFailure() << "it succeeded";
  if (result.error().message().find(words) != std::string::npos) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "the error is: " << result.error().message();
}

inline void must(const IoOutcome& outcome) { must(outcome.result()); }

inline testing::AssertionResult fails_with(const IoOutcome& outcome, std::string_view words) {
  return fails_with(outcome.result(), words);
}

}  // namespace drover
