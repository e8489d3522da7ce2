#pragma once

#include <condition_variable>
#include <functional>
#include <map>
#include <mutex>
#include <thread>

#include "engine/process/child_process.h"
#include "proto/node.pb.h"
#include "sparse/base/time.h"

namespace drover {

// A node's data planes, and the replica and controller processes that an earlier release has started. Each
// has a folder under run/, by which the next agent adopts it. Destroying the table leaves them running. Safe
// from any thread.
class ProcessTable {
 public:
  struct Launch {
    std::string name;
    // The program's path first. The flags for its ready file are added.
    std::vector<std::string> arguments;
    std::string cgroup;
  };
  // Called with no lock held, when a process has become ready or has ended.
  using Listener = std::function<void(const std::string& name)>;

  ProcessTable(const std::string& data_directory, Listener on_change);
  ~ProcessTable() { stop_watching(); }

  // Takes over the processes that an earlier agent has left, and begins to watch.
  Result<void> adopt();
  // The listener is not called after this.
  void stop_watching();
  // Gives its pid.
  Result<int> start(Launch launch);
  // Asks it to stop, and kills it if it takes too long. Returns whether it still lives.
  bool stop(const std::string& name);
  void await_end(const std::string& name);
  void signal(const std::string& name, int number);
  // Stops every controller, or every process, and waits for that.
  void stop_all(bool controllers_only);
  // Moves the logs that have grown large to the node's, which is rotated.
  void trim_logs();

  std::string folder_of(const std::string& name) const { return run_directory_ + name; }
  std::optional<v1::ProcessInfo> find(const std::string& name);
  std::map<std::string, v1::ProcessInfo> list();

 private:
  struct Entry {
    std::optional<ChildProcess> process;  // Absent once it has exited.
    v1::ProcessInfo info;
    bool is_controller = false;
    std::string volume;
    Clock::time_point kill_at = Clock::time_point::max();
  };

  // These need mutex_ held.
  void add(const std::string& name, ChildProcess process, const std::string& address, bool is_controller,
           const std::string& volume);
  bool stop_locked(const std::string& name);
  void note_exit(const std::string& name);
  // Both move a process's log to the node's, and give its last line. The second also removes its folder.
  std::string archive_log(const std::string& name);
  std::string close_folder(const std::string& name);

  void watch(const std::stop_token& stop);
  void nudge() const;

  const std::string run_directory_;
  const std::string log_path_;
  const Listener on_change_;
  Fd nudges_;
  std::mutex mutex_;
  std::condition_variable ended_;
  std::map<std::string, Entry> entries_;
  std::jthread watcher_;
};

}  // namespace drover
