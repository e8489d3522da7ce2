#include "manager/node/report_log.h"

namespace drover {
namespace {

constexpr std::size_t kRememberedRemovals = 4096;

// None of the messages has a map, so equal ones serialize alike.
std::string fingerprint_of(const NodeResource& resource) {
  std::string text = resource.directory ? "d" + *resource.directory + '\0' : "";
  const auto add = [&text](char kind, const auto& message) {
    if (message) text += kind + std::to_string(message->ByteSizeLong()) + ':' + message->SerializeAsString();
  };
  add('f', resource.facts);
  add('s', resource.space);
  add('p', resource.process);
  add('i', resource.image);
  return text;
}

void add_to(v1::NodeReport& report, const std::string& name, const NodeResource& resource) {
  if (resource.directory) (*report.mutable_replicas())[name] = *resource.directory;
  if (resource.facts) (*report.mutable_facts())[name] = *resource.facts;
  if (resource.space) (*report.mutable_space())[name] = *resource.space;
  if (resource.process) (*report.mutable_processes())[name] = *resource.process;
  if (resource.image) (*report.mutable_images())[name] = *resource.image;
}

}  // namespace

bool ReportLog::put(const std::string& name, NodeResource resource) {
  std::string fingerprint = fingerprint_of(resource);
  const auto known = entries_.find(name);
  if (known == entries_.end() ? fingerprint.empty() : known->second.fingerprint == fingerprint) return false;

  Entry& entry = entries_[name];
  by_version_.erase(entry.changed_at);
  removals_.erase(entry.changed_at);
  version_.set_number(version_.number() + 1);
  entry = {std::move(resource), std::move(fingerprint), version_.number()};
  by_version_[entry.changed_at] = name;
  if (entry.fingerprint.empty()) removals_[entry.changed_at] = name;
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

std::vector<std::string> ReportLog::names() const {
  std::vector<std::string> present;
  for (const auto& [name, entry] : entries_) {
    if (!entry.fingerprint.empty()) present.push_back(name);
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
    add_to(report, each->second, entries_.at(each->second).resource);
    if (lists_changes) report.add_changed(each->second);
  }
  return report;
}

}  // namespace drover
