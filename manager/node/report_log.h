#pragma once

#include <deque>
#include <map>

#include "manager/model/node_resource.h"
#include "sparse/base/result.h"

namespace drover {

// A node's resources, each with the version at which it last changed, so that a report can be limited to the
// changes since a version that the caller has. One thread at a time.
class ReportLog {
 public:
  explicit ReportLog(const std::string& run_id) { version_.set_run_id(run_id); }

  // An empty resource is one that is gone. Returns whether it differs from before.
  bool put(const std::string& name, NodeResource resource);
  std::vector<std::string> names() const;

  // An order to make a resource may be overtaken by the order to discard it, and would then leave an orphan.
  // So a discard raises the version, and fences the orders of a manager that had not seen that version.
  void note_discard(const std::string& name);
  Result<void> check_not_discarded_since(const std::string& name, const v1::NodeVersion& known) const;

  // Without the disk's id and figures. It is whole unless `known` accepts changes and is recent enough.
  v1::NodeReport report_since(const v1::NodeVersion& known) const;

 private:
  struct Entry {
    NodeResource resource;  // Empty once it is gone.
    std::uint64_t changed_at = 0;
  };

  void forget_old_removals();

  v1::NodeVersion version_;
  std::map<std::string, Entry> entries_;
  std::map<std::uint64_t, std::string> by_version_;
  std::map<std::uint64_t, std::string> removals_;
  std::deque<std::pair<std::uint64_t, std::string>> discards_;  // The latest, by version.
  // Changes can be listed since this version, and any later one.
  std::uint64_t complete_since_ = 0;
};

}  // namespace drover
