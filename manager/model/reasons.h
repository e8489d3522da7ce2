#pragma once

#include <concepts>
#include <string>
#include <string_view>

#include "proto/reasons.pb.h"
#include "sparse/base/result.h"

namespace drover {

using record::Reason;

// Reconcilers give reasons as codes. Sentences are made only for clients and events, in sentences.h.

inline bool is_given(const Reason& reason) { return reason.code() != Reason::NONE; }
// Its transfer waits only for others.
bool is_queued(const Reason& reason);

void add_detail(Reason& reason, std::string_view argument);
void add_detail(Reason& reason, std::integral auto argument) { add_detail(reason, std::to_string(argument)); }
// A cause that is not given is left out.
void add_detail(Reason& reason, const Reason& cause);

// Each detail is an argument, or a Reason as a cause.
template <class... Details>
Reason because(Reason::Code code, const Details&... details) {
  Reason reason;
  reason.set_code(code);
  (add_detail(reason, details), ...);
  return reason;
}

// What an agent, a controller or a backup target has said. An empty text gives no reason.
Reason peer_error(std::string_view text);
inline Reason peer_error(const Error& error) { return peer_error(error.message()); }
// Each leaves the field absent for a reason that is not given.
template <class Status>
void set_reason(Status& status, const Reason& reason) {
  is_given(reason) ? void(*status.mutable_reason() = reason) : status.clear_reason();
}

template <class Status>
void set_error(Status& status, const Reason& error) {
  is_given(error) ? void(*status.mutable_error() = error) : status.clear_error();
}

// The first that is given.
inline const Reason& either(const Reason& first, const Reason& second) {
  return is_given(first) ? first : second;
}

}  // namespace drover
