#include "manager/node/report_log.h"

namespace drover {
namespace {

constexpr std::size_t kRememberedRemovals = 4096;

}  // namespace

bool ReportLog::put(const std::string& name, NodeResource resource) {
  const auto known = entries_.find(name);
  if (known == entries_.end() ? resource.is_empty() : known->second.resource == resource) return false;

  Entry& entry = entries_[name];
  by_version_.erase(entry.changed_at);
  removals_.erase(entry.changed_at);
  version_.set_number(version_.number() + 1);
  entry = {std::move(resource), version_.number()};
  by_version_[entry.changed_at] = name;
  if (entry.resource.is_empty()) removals_[entry.changed_at] = name;
  forget_old_removals();
  return true;
}

void ReportLog::forget_old_removals() {
  while (removals_.size() > kRememberedRemovals) {
    const auto oldest = removals_.extract(removals_.begin());
    complete_since_ = oldest.key();
    by_version_.erase(oldest.key());
    entries_.erase(oldest.mapped());
  }
}

void ReportLog::note_discard(const std::string& name) {
  version_.set_number(version_.number() + 1);
  discards_.emplace_back(version_.number(), name);
  if (discards_.size() > kRememberedRemovals) discards_.pop_front();
}

Result<void> ReportLog::check_not_discarded_since(const std::string& name,
                                                  const v1::NodeVersion& known) const {
  // The first release's manager names no version.
  if (known.run_id().empty()) return {};
  if (known.run_id() != version_.run_id())
    return fail(ErrorCode::kUnavailable, "the agent has restarted since {} was ordered", name);
  for (auto each = discards_.rbegin(); each != discards_.rend() && each->first > known.number(); ++each) {
    if (each->second == name) return fail(ErrorCode::kUnavailable, "{} has been discarded meanwhile", name);
  }
  return {};
}

std::vector<std::string> ReportLog::names() const {
  std::vector<std::string> present;
  for (const auto& [name, entry] : entries_) {
    if (!entry.resource.is_empty()) present.push_back(name);
  }
  return present;
}

v1::NodeReport ReportLog::report_since(const v1::NodeVersion& known) const {
  v1::NodeReport report;
  *report.mutable_version() = version_;
  const bool lists_changes = known.accepts_changes() && known.run_id() == version_.run_id() &&
                             known.number() >= complete_since_ && known.number() <= version_.number();
  if (lists_changes) report.set_changes_since(known.number());
  for (auto each = by_version_.upper_bound(lists_changes ? known.number() : 0); each != by_version_.end();
       ++each) {
    entries_.at(each->second).resource.add_to(report, each->second);
    if (lists_changes) report.add_changed(each->second);
  }
  return report;
}

}  // namespace drover
