#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <optional>
#include <set>

#include "sparse/disk/file_system.h"
#include "tests/support/simulated_content.h"

namespace drover {

enum class Crash : std::uint8_t { kKill, kPowerCut };
// A write that reports success all the same. A misdirected one lands a few blocks away in the same file.
enum class BadWrite : std::uint8_t { kLost, kMisdirected };

// A filesystem in memory that fails calls, fills up, and loses whatever was not synced. Paths are absolute.
// Safe from any thread.
class SimulatedDisk final : public FileSystem {
 public:
  explicit SimulatedDisk(std::uint64_t seed = 0) : rng_{seed} {}

  // Replaces everything with a durable copy of what `other` shows. Hard links become separate files.
  void copy_files_from(SimulatedDisk& other);

  // The counts below are of calls that change or sync something.
  // Lets `calls` through; from then on every call fails, as if the process were gone.
  void die_after(std::uint64_t calls);
  // The same once that many syncs of files have completed, of which there must be at least one.
  void die_after_syncs(std::uint64_t syncs);
  void die_now();
  // Lets `calls` through, and fails the next one alone.
  void fail_after(std::uint64_t calls, int error_number);
  bool fault_has_struck();
  void cancel_faults();
  // Ends the process: its open files go dead, and its locks are released.
  void crash(Crash how);

  // Writes that need more than this much new space fail.
  void set_free_bytes(std::optional<std::uint64_t> bytes);
  // Syncs of files whose path ends like this report success and do nothing.
  void ignore_syncs_of(std::string suffix);
  // Reads of files whose path ends like this fail with EIO. An empty suffix ends that.
  void fail_reads_of(std::string suffix);
  // Silent damage. The second strikes once, at the next write to a file whose path has `part` in it.
  void flip_bit(const std::string& path, std::uint64_t offset);
  void spoil_next_write(BadWrite how, std::string part);
  // How many syncs of files have been made.
  std::uint64_t syncs();
  // Runs before every read of a file's content, on the reader's thread.
  void on_read(std::function<void(const std::string& path, Range)> observer);
  std::uint64_t used_bytes();
  // How often free_bytes() has been called.
  std::uint64_t free_space_queries();
  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override;
  Result<std::unique_ptr<FileLock>> lock(const std::string& path, LockMode mode) override;
  Result<bool> exists(const std::string& path) override;
  Result<std::vector<std::string>> list(const std::string& directory) override;
  Result<void> rename(const std::string& from, const std::string& to) override;
  Result<void> link(const std::string& existing, const std::string& added) override;
  Result<void> remove(const std::string& path) override;
  Result<void> make_directory(const std::string& path) override;
  Result<void> sync_directory(const std::string& path) override;
  Result<PathStatus> status(const std::string& path) override;
  Result<std::uint64_t> free_bytes(const std::string& path) override;

 private:
  class OpenFile;

  struct Node {
    bool is_directory = false;
    SimulatedContent content;
    std::uint64_t version = 0;
    std::uint64_t inode = 0;
  };
  // By path. In a change, null removes the name.
  using Names = std::map<std::string, std::shared_ptr<Node>>;
  struct Lock {
    LockMode mode;
    std::weak_ptr<void> holder;
  };
  enum class Effect : std::uint8_t { kLooks, kChanges };

  Result<void> admit(Effect effect, const std::string& path);
  Result<std::shared_ptr<Node>> find(const std::string& path) const;
  Result<void> add_name(const std::string& path, std::shared_ptr<Node> node);
  void change_names(const Names& change);
  std::uint64_t count_used_bytes();

  std::mutex mutex_;
  Rng rng_;
  Names visible_{{"/", std::make_shared<Node>(true)}};
  Names durable_ = visible_;
  std::vector<Names> unsynced_;
  std::vector<std::weak_ptr<Node>> opened_;
  std::multimap<std::string, Lock> locks_;
  std::uint64_t process_ = 0;
  std::uint64_t versions_ = 0;
  std::uint64_t inodes_ = 0;
  std::uint64_t free_space_queries_ = 0;

  std::optional<std::uint64_t> calls_until_fault_;
  std::uint64_t syncs_until_death_ = 0;  // Zero for never.
  int fault_number_ = 0;                 // Zero kills.
  bool struck_ = false;
  bool dead_ = false;
  std::optional<std::uint64_t> capacity_;
  std::string unsynced_suffix_;
  std::string unreadable_suffix_;
  std::optional<std::pair<BadWrite, std::string>> bad_write_;
  std::uint64_t syncs_ = 0;
  std::function<void(const std::string&, Range)> on_read_;
};

}  // namespace drover
