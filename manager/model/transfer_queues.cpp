#include "manager/model/transfer_queues.h"

#include <map>

namespace drover {
namespace {

// No name or id holds a line break.
std::string prefix_of(const QueueName& queue) {
  return fmt::format("{}{}\n", static_cast<int>(queue.kind), queue.node);
}

// Those that run have no time, and so come first.
std::string key_in(const QueueName& queue, const std::string& volume_id, const Stamp* waiting_since) {
  if (waiting_since == nullptr) return fmt::format("{}\n{}", prefix_of(queue), volume_id);
  return fmt::format("{}{:020}{:09}\n{}", prefix_of(queue), waiting_since->seconds(), waiting_since->nanos(),
                     volume_id);
}

std::map<std::string, QueueName> claims_of(const Volume* volume) {
  std::map<std::string, QueueName> claims;
  if (volume == nullptr) return claims;
  for (const record::Replica& replica : volume->replicas()) {
    const auto claim = [&](Transfer kind, bool is_running, const Stamp& since) {
      const QueueName queue{kind, replica.node()};
      claims[key_in(queue, volume->id, is_running ? nullptr : &since)] = queue;
    };
    if (const record::CloneStatus& clone = volume->clone.status;
        clone.has_slot() && !replica.directory().empty())
      claim(kind_of_clone(*volume), clone.slot().running(), clone.slot().since());
    // One that cannot reach its source keeps nobody waiting.
    if (const record::FlattenStatus& flatten = volume->flatten.status;
        flatten.has_slot() && !is_given(flatten.error()) && is_usable(replica))
      claim(Transfer::kClone, flatten.slot().running(), flatten.slot().since());
    if (replica.has_rebuild()) claim(Transfer::kRebuild, is_rebuilding(replica), replica.rebuild().since());
  }
  return claims;
}

}  // namespace

void TransferQueues::replace(const Volume* before, const Volume* after) {
  const std::map<std::string, QueueName> earlier = claims_of(before);
  const std::map<std::string, QueueName> later = claims_of(after);
  for (const auto& [key, queue] : earlier) {
    if (!later.contains(key)) entries_.erase(key);
  }
  for (const auto& [key, queue] : later) {
    if (after != nullptr && !earlier.contains(key)) entries_.set(key, after->id);
  }
}

std::size_t TransferQueues::ahead_of(const QueueName& queue, const std::string& volume_id,
                                     const Stamp& since) const {
  const std::size_t own = entries_.contains(key_in(queue, volume_id, nullptr)) ? 1 : 0;
  return entries_.rank(key_in(queue, volume_id, &since)) - entries_.rank(prefix_of(queue)) - own;
}

std::vector<std::string> TransferQueues::front(const QueueName& queue, std::size_t count) const {
  const std::string prefix = prefix_of(queue);
  std::vector<std::string> ids;
  for (auto entry = entries_.lower_bound(prefix);
       entry != entries_.end() && entry->first.starts_with(prefix) && ids.size() < count; ++entry)
    ids.push_back(entry->second);
  return ids;
}

std::set<QueueName> TransferQueues::left_between(const Volume& before, const Volume& after) {
  std::set<QueueName> left;
  const std::map<std::string, QueueName> later = claims_of(&after);
  for (const auto& [key, queue] : claims_of(&before)) {
    if (!later.contains(key) && !later.contains(key_in(queue, before.id, nullptr))) left.insert(queue);
  }
  return left;
}

}  // namespace drover
