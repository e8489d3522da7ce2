#include "manager/messages/volumes.h"

#include "manager/messages/names.h"

namespace drover {

bool lacks_content(const v1::Volume& volume) {
  return !volume.data_source().empty() && volume.clone_status().state() != word::kCompleted;
}

bool is_cloning(const v1::Volume& volume) {
  const v1::CloneStatus& clone = volume.clone_status();
  return lacks_content(volume) && !volume.deleting() &&
         (clone.state() != word::kFailed || clone.has_next_attempt_at());
}

Result<void> check_cloned(const v1::Volume& volume) {
  const v1::CloneStatus& clone = volume.clone_status();
  if (!lacks_content(volume)) return {};
  if (clone.state() == word::kFailed) {
    return fail(ErrorCode::kRefused, "the clone into {} has failed{}: {}", volume.name(),
                clone.has_next_attempt_at() ? ", and will be tried again" : "", clone.error());
  }
  return fail(ErrorCode::kRefused, "the clone into {} is not completed: it is at {}%{}{}", volume.name(),
              clone.progress(), clone.reason().empty() ? "" : "; ", clone.reason());
}

std::string text_of(const v1::Origin& origin) {
  return DataSource{origin.volume(), origin.snapshot(), origin.backup()}.text();
}

bool is_reverting(const v1::Volume& volume) {
  return volume.revert().state() == word::kPending || volume.revert().state() == word::kStarted;
}

bool is_usable(const v1::Replica& replica) {
  return replica.current() && !replica.has_failed_at() && !replica.removing();
}

bool is_kept(const v1::Snapshot& snapshot) {
  return snapshot.keep() && (snapshot.state() == word::kPending || snapshot.state() == word::kReady);
}

bool has_front_end(const v1::Ticket& ticket) {
  return ticket.type() == word::kCsi || ticket.type() == word::kConnect || ticket.type() == word::kMount;
}

bool needs_endpoint(const v1::Ticket& ticket) {
  return ticket.type() == word::kUser || has_front_end(ticket) || ticket.type() == word::kImport;
}

std::set<std::string> wanted_clients(const v1::Volume& volume) {
  std::set<std::string> clients;
  for (const v1::Ticket& ticket : volume.tickets()) {
    if (has_front_end(ticket)) clients.insert(ticket.id());
  }
  return clients;
}

std::string pinned_node(const v1::Volume& volume) {
  for (const v1::Ticket& ticket : volume.tickets()) {
    if (!ticket.node().empty()) return ticket.node();
  }
  return "";
}

}  // namespace drover
