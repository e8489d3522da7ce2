#pragma once

#include <functional>
#include <stop_token>

namespace drover {

// A stop source that also stops when either outer token does.
class NestedStop {
 public:
  explicit NestedStop(const std::stop_token& outer, const std::stop_token& other = {})
      : link_{outer, [this] { source_.request_stop(); }},
        other_link_{other, [this] { source_.request_stop(); }} {}

  std::stop_source source() const { return source_; }
  std::stop_token token() const { return source_.get_token(); }

 private:
  std::stop_source source_;
  std::stop_callback<std::function<void()>> link_;
  std::stop_callback<std::function<void()>> other_link_;
};

}  // namespace drover
