#include "manager/messages/volumes.h"

#include "manager/messages/names.h"

namespace drover {

void clear_progress(v1::Replica& replica) {
  replica.clear_reason();
  replica.clear_progress();
  replica.clear_bytes_done();
  replica.clear_bytes_total();
}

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

void request_flatten(v1::Volume& volume) {
  v1::Flatten& flatten = *volume.mutable_flatten() = {};
  flatten.set_state(word::kPending);
  flatten.set_rate(volume.clone_rate());
}

bool needs_running(const v1::Volume& volume, const std::string& id) {
  const auto may_borrow = [&id](const v1::Replica& each) {
    return each.rebuild().running() && each.neighbour_id() == id;
  };
  return (volume.clone_status().source_id() == id && is_cloning(volume)) ||
         (volume.origin().volume_id() == id && !volume.tickets().empty()) ||
         std::ranges::any_of(volume.replicas(), may_borrow);
}

bool have_layer_in_common(const v1::Volume& left, const v1::Volume& right) {
  return std::ranges::any_of(left.bookkeeping().shared_layers(), [&right](const std::string& layer) {
    return std::ranges::binary_search(right.bookkeeping().shared_layers(), layer);
  });
}

void request_revert(v1::Volume& volume, const std::string& snapshot, WallTime now) {
  v1::Revert& revert = *volume.mutable_revert() = {};
  revert.set_snapshot(snapshot);
  revert.set_state(word::kPending);
  *revert.mutable_requested() = stamp_of(now);
}

void request_scrub(v1::Volume& volume, WallTime now) {
  // A controller that has had the last scrub's orders must not take this one's for a repetition.
  const std::uint32_t orders = volume.scrub().task().orders();
  v1::Scrub& scrub = *volume.mutable_scrub() = {};
  scrub.set_state(word::kPending);
  *scrub.mutable_requested() = stamp_of(now);
  scrub.mutable_task()->set_orders(orders);
}

bool is_reverting(const v1::Volume& volume) {
  return volume.revert().state() == word::kPending || volume.revert().state() == word::kStarted;
}

bool has_pending_snapshot(const v1::Volume& volume) {
  return find_by(volume.snapshots(), word::kPending, &v1::Snapshot::state) != nullptr;
}

bool is_usable(const v1::Replica& replica) {
  return replica.current() && !replica.has_failed_at() && !replica.removing();
}

bool is_kept(const v1::Snapshot& snapshot) {
  return snapshot.keep() && (snapshot.state() == word::kPending || snapshot.state() == word::kReady);
}

bool needs_freeze(const v1::Volume& volume, const v1::Snapshot& snapshot) {
  const auto may_write = [](const v1::Ticket& each) {
    return each.type() == word::kCsi && !each.read_only();
  };
  return snapshot.freeze() && snapshot.state() == word::kPending && !volume.endpoint().empty() &&
         std::ranges::any_of(volume.tickets(), may_write);
}

bool is_automatic(const v1::Ticket& ticket) {
  return !needs_endpoint(ticket) && ticket.type() != word::kExport;
}

bool needs_endpoint(const v1::Ticket& ticket) {
  return ticket.type() == word::kUser || ticket.type() == word::kCsi || ticket.type() == word::kImport;
}

std::set<std::string> wanted_clients(const v1::Volume& volume) {
  std::set<std::string> clients;
  for (const v1::Ticket& ticket : volume.tickets()) {
    if (ticket.type() == word::kCsi) clients.insert(ticket.id());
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
