#include "manager/model/reasons.h"

#include "sparse/base/text.h"

namespace drover {
namespace {

// A clone's reason has its source's as a cause, and so on along a chain. JSON parsers limit the depth.
constexpr int kMaxDepth = 8;

void prune(Reason& reason, int depth) {
  if (depth == kMaxDepth) return reason.clear_causes();
  for (Reason& cause : *reason.mutable_causes()) prune(cause, depth + 1);
}

}  // namespace

bool is_queued(const Reason& reason) {
  switch (reason.code()) {
    case Reason::QUEUED_BEHIND_CLONES:
    case Reason::QUEUED_BEHIND_REBUILDS:
    case Reason::QUEUED_BEHIND_RELATIVE:
    case Reason::QUEUED_BEHIND_BACKUP:
    case Reason::QUEUED_AT_BACKUP_LIMIT:
    case Reason::QUEUED_BEHIND_VERIFICATION:
      return true;
    default:
      return false;
  }
}

void add_detail(Reason& reason, std::string_view argument) { reason.add_arguments(printable(argument)); }

void add_detail(Reason& reason, const Reason& cause) {
  if (is_given(cause)) prune(*reason.add_causes() = cause, 1);
}

Reason peer_error(std::string_view text) {
  return text.empty() ? Reason{} : because(Reason::PEER_ERROR, text);
}

}  // namespace drover
