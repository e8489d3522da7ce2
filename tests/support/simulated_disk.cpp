#include "tests/support/simulated_disk.h"

#include <cerrno>
#include <filesystem>

#include "sparse/base/log.h"
#include "sparse/transfer/batch.h"

namespace drover {
namespace {

std::string normal(const std::string& path) {
  std::string text = std::filesystem::path{path}.lexically_normal();
  if (text.size() > 1 && text.ends_with('/')) text.pop_back();
  return text;
}

template <class Names>
void apply_change(Names& names, const Names& change) {
  for (const auto& [path, node] : change) {
    names.erase(path);
    if (node) names.emplace(path, node);
  }
}

struct HeldLock final : FileLock {
  std::shared_ptr<void> holder = std::make_shared<int>();
};

}  // namespace

class SimulatedDisk::OpenFile final : public File {
 public:
  OpenFile(SimulatedDisk& disk, std::string path, std::shared_ptr<Node> node, OpenMode mode)
      : disk_{disk}, path_{std::move(path)}, node_{std::move(node)}, mode_{mode}, process_{disk.process_} {}

  const std::string& path() const override { return path_; }

  Result<FileInfo> info() override {
    const auto lock = TRY(enter(Effect::kLooks));
    return FileInfo{.size = bytes().size(),
                    .allocated_bytes = bytes().allocated_bytes(),
                    .links = static_cast<std::uint64_t>(
                        std::ranges::count(disk_.visible_, node_, &Names::value_type::second)),
                    .version = std::to_string(node_->version)};
  }

  Result<void> read(std::uint64_t offset, MutableBytes into) override {
    auto lock = TRY(enter(Effect::kLooks));
    if (const auto observer = disk_.on_read_) {
      lock.unlock();
      observer(path_, Range::at(offset, into.size()));
      lock.lock();
    }
    if (!disk_.unreadable_suffix_.empty() && path_.ends_with(disk_.unreadable_suffix_))
      return fail_errno(EIO, "read {}", path_);
    bytes().read(offset, into);
    return {};
  }

  Result<void> write(std::uint64_t offset, Bytes data) override {
    auto lock = TRY(enter_to_alter());
    if (disk_.bad_write_ && path_.find(disk_.bad_write_->second) != std::string::npos)
      return spoil(std::move(lock), offset, data);
    const Range range = Range::at(offset, data.size());
    std::uint64_t used = disk_.capacity_ ? disk_.count_used_bytes() : 0;
    for (const Range piece : cut_at_multiples({&range, 1}, kBlockBytes)) {
      if (!bytes().is_allocated(piece.begin)) {
        used += kBlockBytes;
        if (used > disk_.capacity_.value_or(UINT64_MAX)) return fail_errno(ENOSPC, "write {}", path_);
      }
      node_->content.write(piece.begin, data.subspan(piece.begin - offset, piece.length()));
    }
    return {};
  }

  Result<void> punch(Range range) override {
    const auto lock = TRY(enter_to_alter());
    node_->content.punch(range);
    return {};
  }

  Result<void> discard(Range range) override { return punch(range); }
  Result<void> reserve(Range /*range*/) override { return {}; }

  Result<void> resize(std::uint64_t size) override {
    const auto lock = TRY(enter_to_alter());
    node_->content.resize(size);
    return {};
  }

  Result<void> sync() override {
    const auto lock = TRY(enter(Effect::kChanges));
    if (disk_.unsynced_suffix_.empty() || !path_.ends_with(disk_.unsynced_suffix_)) node_->content.sync();
    ++disk_.syncs_;
    if (disk_.syncs_until_death_ == 1) disk_.dead_ = disk_.struck_ = true;
    if (disk_.syncs_until_death_ > 0) --disk_.syncs_until_death_;
    return {};
  }

  Result<std::vector<Range>> allocated(Range within, std::size_t limit, Reserved /*reserved*/) override {
    const auto lock = TRY(enter(Effect::kLooks));
    return bytes().allocated(within.clipped_to({0, bytes().size()}), limit);
  }

 private:
  const SparseBytes& bytes() const { return node_->content.visible(); }

  // The filesystem has done its part, so the file grows.
  Result<void> spoil(std::unique_lock<std::mutex> lock, std::uint64_t offset, Bytes data) {
    const BadWrite how = std::exchange(disk_.bad_write_, std::nullopt)->first;
    if (bytes().size() < offset + data.size()) node_->content.resize(offset + data.size());
    const std::uint64_t distance = (1 + disk_.rng_.below(4)) * kBlockBytes;
    const std::uint64_t elsewhere = offset >= distance ? offset - distance : offset + distance;
    if (how == BadWrite::kMisdirected && elsewhere + data.size() <= bytes().size())
      node_->content.write(elsewhere, data);
    lock.unlock();  // In a simulation other tasks may run during a log line.
    log_info("{} a write of {} bytes at {} of {}", how == BadWrite::kLost ? "losing" : "misdirecting",
             data.size(), offset, path_);
    return {};
  }

  Result<std::unique_lock<std::mutex>> enter(Effect effect) {
    std::unique_lock lock{disk_.mutex_};
    if (process_ != disk_.process_) return fail(ErrorCode::kIo, "{} was opened before the crash", path_);
    TRY(disk_.admit(effect, path_));
    return lock;
  }

  Result<std::unique_lock<std::mutex>> enter_to_alter() {
    if (mode_ == OpenMode::kRead) return fail_errno(EBADF, "alter {}", path_);
    auto lock = TRY(enter(Effect::kChanges));
    node_->version = ++disk_.versions_;
    return lock;
  }

  SimulatedDisk& disk_;
  const std::string path_;
  const std::shared_ptr<Node> node_;
  const OpenMode mode_;
  const std::uint64_t process_;
};

void SimulatedDisk::copy_files_from(SimulatedDisk& other) {
  const std::scoped_lock lock{mutex_, other.mutex_};
  visible_ = other.visible_;
  for (auto& [path, node] : visible_) {
    node = std::make_shared<Node>(*node);
    node->content.sync();
  }
  durable_ = visible_;
  versions_ = other.versions_;
  inodes_ = other.inodes_;
}

void SimulatedDisk::die_after(std::uint64_t calls) { fail_after(calls, 0); }

void SimulatedDisk::die_after_syncs(std::uint64_t syncs) {
  const std::scoped_lock lock{mutex_};
  syncs_until_death_ = syncs;
}

void SimulatedDisk::die_now() {
  const std::scoped_lock lock{mutex_};
  dead_ = true;
}

void SimulatedDisk::fail_after(std::uint64_t calls, int error_number) {
  const std::scoped_lock lock{mutex_};
  calls_until_fault_ = calls;
  fault_number_ = error_number;
}

bool SimulatedDisk::fault_has_struck() {
  const std::scoped_lock lock{mutex_};
  return struck_;
}

void SimulatedDisk::cancel_faults() {
  const std::scoped_lock lock{mutex_};
  syncs_until_death_ = 0;
  calls_until_fault_.reset();
  bad_write_.reset();
}

void SimulatedDisk::crash(Crash how) {
  const std::scoped_lock lock{mutex_};
  ++process_;
  locks_.clear();
  opened_.clear();
  calls_until_fault_.reset();
  syncs_until_death_ = 0;
  dead_ = struck_ = false;
  if (how == Crash::kKill) return;
  for (const Names& change : std::exchange(unsynced_, {})) {
    if (rng_.one_in(2)) apply_change(durable_, change);
  }
  std::erase_if(durable_,
                [this](const auto& name) { return !durable_.contains(parent_directory(name.first)); });
  visible_ = durable_;
  for (const auto& [path, node] : visible_) node->content.lose_power(rng_);
}

void SimulatedDisk::set_free_bytes(std::optional<std::uint64_t> bytes) {
  const std::scoped_lock lock{mutex_};
  capacity_ = bytes ? std::optional{count_used_bytes() + *bytes} : std::nullopt;
}

void SimulatedDisk::ignore_syncs_of(std::string suffix) {
  const std::scoped_lock lock{mutex_};
  unsynced_suffix_ = std::move(suffix);
}

void SimulatedDisk::fail_reads_of(std::string suffix) {
  const std::scoped_lock lock{mutex_};
  unreadable_suffix_ = std::move(suffix);
}

void SimulatedDisk::flip_bit(const std::string& path, std::uint64_t offset) {
  const std::scoped_lock lock{mutex_};
  if (const auto node = find(path)) (*node)->content.flip_bit(offset, static_cast<int>(rng_.below(8)));
}

void SimulatedDisk::spoil_next_write(BadWrite how, std::string part) {
  const std::scoped_lock lock{mutex_};
  bad_write_.emplace(how, std::move(part));
}

std::uint64_t SimulatedDisk::syncs() {
  const std::scoped_lock lock{mutex_};
  return syncs_;
}

void SimulatedDisk::on_read(std::function<void(const std::string&, Range)> observer) {
  const std::scoped_lock lock{mutex_};
  on_read_ = std::move(observer);
}

std::uint64_t SimulatedDisk::used_bytes() {
  const std::scoped_lock lock{mutex_};
  return count_used_bytes();
}

// A removed file keeps its space for as long as it is open.
std::uint64_t SimulatedDisk::count_used_bytes() {
  std::set<std::shared_ptr<Node>> nodes;
  for (const auto& [path, node] : visible_) nodes.insert(node);
  std::erase_if(opened_, [](const auto& node) { return node.expired(); });
  for (const auto& node : opened_) {
    if (const auto held = node.lock()) nodes.emplace(held);
  }
  std::uint64_t used = 0;
  for (const auto& node : nodes) used += node->content.visible().allocated_bytes();
  return used;
}

Result<void> SimulatedDisk::admit(Effect effect, const std::string& path) {
  if (effect == Effect::kChanges && calls_until_fault_ && (*calls_until_fault_)-- == 0) {
    calls_until_fault_.reset();
    struck_ = true;
    if (fault_number_ != 0) return fail_errno(fault_number_, "use {}", path);
    dead_ = true;
  }
  if (dead_) return fail(ErrorCode::kIo, "the process died before it could use {}", path);
  return {};
}

Result<std::shared_ptr<SimulatedDisk::Node>> SimulatedDisk::find(const std::string& path) const {
  const auto found = visible_.find(normal(path));
  if (found == visible_.end()) return fail_errno(ENOENT, "open {}", path);
  return found->second;
}

void SimulatedDisk::change_names(const Names& change) {
  apply_change(visible_, change);
  unsynced_.push_back(change);
  for (const auto& [path, node] : change) {
    if (node && node->inode == 0) node->inode = ++inodes_;
    if (const auto parent = find(parent_directory(path))) (*parent)->version = ++versions_;
  }
}

Result<void> SimulatedDisk::add_name(const std::string& path, std::shared_ptr<Node> node) {
  TRY(admit(Effect::kChanges, path));
  TRY(find(parent_directory(path)));
  if (find(path)) return fail_errno(EEXIST, "create {}", path);
  change_names({{normal(path), std::move(node)}});
  return {};
}

Result<std::unique_ptr<File>> SimulatedDisk::open(const std::string& path, OpenMode mode) {
  const std::scoped_lock lock{mutex_};
  TRY(mode == OpenMode::kCreate ? add_name(path, std::make_shared<Node>()) : admit(Effect::kLooks, path));
  const std::shared_ptr<Node> named = TRY(find(path));
  // With a count of its own, which tells whether the file is still open.
  const std::shared_ptr<Node> node{std::make_shared<std::shared_ptr<Node>>(named), named.get()};
  opened_.push_back(node);
  return std::make_unique<OpenFile>(*this, path, node, mode);
}

Result<std::unique_ptr<FileLock>> SimulatedDisk::lock(const std::string& path, LockMode mode) {
  const std::scoped_lock lock{mutex_};
  TRY(admit(Effect::kLooks, path));
  TRY(find(path));
  for (const auto& [locked, held] : locks_) {
    if (locked == normal(path) && !held.holder.expired() &&
        (mode == LockMode::kExclusive || held.mode == LockMode::kExclusive)) {
      return fail(ErrorCode::kRefused, "{} is in use", path);
    }
  }
  auto held = std::make_unique<HeldLock>();
  locks_.emplace(normal(path), Lock{mode, held->holder});
  return held;
}

Result<bool> SimulatedDisk::exists(const std::string& path) {
  const std::scoped_lock lock{mutex_};
  TRY(admit(Effect::kLooks, path));
  return visible_.contains(normal(path));
}

Result<std::vector<std::string>> SimulatedDisk::list(const std::string& directory) {
  const std::scoped_lock lock{mutex_};
  TRY(admit(Effect::kLooks, directory));
  if (!TRY(find(directory))->is_directory) return fail_errno(ENOTDIR, "list {}", directory);
  const std::string parent = normal(directory);
  std::vector<std::string> names;
  for (const auto& [path, node] : visible_) {
    if (path != "/" && parent_directory(path) == parent) names.push_back(path.substr(path.rfind('/') + 1));
  }
  return names;
}

Result<void> SimulatedDisk::rename(const std::string& from, const std::string& to) {
  const std::scoped_lock lock{mutex_};
  TRY(admit(Effect::kChanges, from));
  const std::shared_ptr<Node> node = TRY(find(from));
  // POSIX does nothing when both are names of one file.
  if (const auto replaced = find(to); replaced && *replaced == node) return {};
  change_names({{normal(from), nullptr}, {normal(to), node}});
  return {};
}

Result<void> SimulatedDisk::link(const std::string& existing, const std::string& added) {
  const std::scoped_lock lock{mutex_};
  return add_name(added, TRY(find(existing)));
}

Result<void> SimulatedDisk::remove(const std::string& path) {
  const std::scoped_lock lock{mutex_};
  TRY(admit(find(path) ? Effect::kChanges : Effect::kLooks, path));
  if (find(path)) change_names({{normal(path), nullptr}});
  return {};
}

Result<void> SimulatedDisk::make_directory(const std::string& path) {
  const std::scoped_lock lock{mutex_};
  return add_name(path, std::make_shared<Node>(true));
}

Result<void> SimulatedDisk::sync_directory(const std::string& path) {
  const std::scoped_lock lock{mutex_};
  TRY(admit(Effect::kChanges, path));
  std::erase_if(unsynced_, [this, directory = normal(path)](const Names& change) {
    if (parent_directory(change.begin()->first) != directory) return false;
    apply_change(durable_, change);
    return true;
  });
  return {};
}

Result<PathStatus> SimulatedDisk::status(const std::string& path) {
  const std::scoped_lock lock{mutex_};
  TRY(admit(Effect::kLooks, path));
  const std::shared_ptr<Node> node = TRY(find(path));
  const auto time = static_cast<std::int64_t>(node->version);
  return PathStatus{0, node->inode, time, time};
}

Result<std::uint64_t> SimulatedDisk::free_bytes(const std::string& path) {
  const std::scoped_lock lock{mutex_};
  TRY(admit(Effect::kLooks, path));
  ++free_space_queries_;
  return capacity_ ? *capacity_ - std::min(*capacity_, count_used_bytes()) : kTiB;
}

std::uint64_t SimulatedDisk::free_space_queries() {
  const std::scoped_lock lock{mutex_};
  return free_space_queries_;
}

}  // namespace drover
