#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "sparse/base/result.h"

namespace drover {

// What a front end and a controller agree on in NBD's handshake. docs/front-end.md has the rules.

// It travels as the variant in the export's name.
struct SessionRequest {
  std::string front_end;     // Random, and the same in all of its sessions.
  std::uint64_t number = 0;  // Higher than in its earlier requests.
  bool writes = false;
  // These three are from its last grant.
  std::uint64_t epoch = 0;
  std::string content_id;
  std::string write_token;

  std::string text() const;
};

// It travels as the export's description.
struct SessionGrant {
  std::uint64_t epoch = 0;
  // The front end must write its log again, and then flush, before anything else. If not, it drops the log.
  bool needs_replay = false;
  // If it differs from a known one, the session is not granted, and no later one will be.
  std::string content_id;
  // Without one, the front end acknowledges only what is durable.
  std::string write_token;

  std::string text() const;
};

bool is_session_request(std::string_view variant);
Result<SessionRequest> parse_session_request(std::string_view variant);
Result<SessionGrant> parse_session_grant(std::string_view description);

inline bool has_replaced_content(const SessionRequest& request, const SessionGrant& grant) {
  return !request.content_id.empty() && request.content_id != grant.content_id;
}

}  // namespace drover
