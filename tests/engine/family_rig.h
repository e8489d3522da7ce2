#pragma once

#include <list>

#include "tests/support/replica_rig.h"

namespace drover {

// Replicas on one disk that are linked and lazy clones of each other, each with what it should read as.
class Family {
 public:
  struct Member {
    std::string path;
    std::unique_ptr<Replica> replica;
    TreeContent content;
    std::map<std::string, std::string> ids;  // Of its snapshots.

    Replica* operator->() const { return replica.get(); }
    std::string& head() { return content.at(kHeadName); }
  };

  explicit Family(std::uint64_t seed, const std::string& backing = "") : disk{seed}, backing_{backing} {
    if (!backing.empty()) put_file(disk, "/backing", backing);
  }
  Family(const Family&) = delete;
  Family& operator=(const Family&) = delete;
  ~Family() { close_all(); }

  Member& add(std::uint64_t size, std::uint32_t format = kNewestFormat) {
    Member& member = members.emplace_back("/replica-" + std::to_string(++made_));
    open(member, {size, backing_.empty() ? "" : "/backing"});
    if (format == kNewestFormat) must(upgrade_replica(member->layers));
    (member.content[kHeadName] = backing_).resize(size);
    return member;
  }

  static void write(Member& member, std::uint64_t offset, const std::string& data) {
    const bool is_trim = is_all_zero(bytes_of(data));
    must(is_trim ? member->io.write_zeros(Range::at(offset, data.size()))
                 : member->io.write(offset, bytes_of(data)));
    must(member->io.flush());
    member.head().replace(offset, data.size(), data);
  }

  std::string snapshot(Member& member, std::string name = "") {
    const std::string id = "id-" + std::to_string(++made_);
    if (name.empty()) name = "of-" + id;
    must(member->snapshots.take({name, id}));
    member.content[name] = member.head();
    member.ids[name] = id;
    return name;
  }

  static void remove(Member& member, const std::string& name) {
    must(member->snapshots.remove(name));
    member.content.erase(name);
    member.ids.erase(name);
  }

  static Result<void> link(Member& target, Member& source, const std::string& name) {
    const std::string id = source.ids.at(name);
    TRY(target->links.link_clone({name, id}, {}, [&](const std::string& folder) {
      return source->links.lend_layers({.snapshot = id}, folder);
    }));
    expect_clone(target, source, name, id);
    return {};
  }

  Result<void> lazy(Member& target, Member& source, const std::string& name,
                    std::uint64_t slice = 4 * kBlockBytes) {
    const std::string id = "base-of" + target.path.substr(1);
    NewBase base{{id, name, source.ids.at(name), slice}, source.content.at(name).size()};
    for (const auto& [range, state] : TRY(source->reader.map_snapshot(
             base.record.snapshot_id, Backing::kLeaveOut, {0, base.size}, SIZE_MAX)))
      apply_extent(base.map, {range.blocks_touched(), state});
    origins_[id] = &source;
    TRY(target->base.create({name, id}, {}, base));
    expect_clone(target, source, name, id);
    return {};
  }

  static void expect_clone(Member& target, Member& source, const std::string& name, const std::string& id) {
    const std::size_t size = target.head().size();
    target.head() = target.content[name] = source.content.at(name);
    target.head().resize(size);
    target.ids[name] = id;
  }

  static Result<void> flatten(Member& member, std::uint64_t level = kEveryLevel) {
    if (const auto base = member->base.get()) {
      std::string data(base->size(), '?');
      TRY(base->read(0, mutable_bytes_of(data)));
      TRY(member->base.finish());
    }
    TRY(member->layers.amend([level](VolumeRecord& volume) { volume.flatten.level = level; }));
    return purge_replica(member->layers, {});
  }

  // Whether a base is arriving from that snapshot, or without a name from any.
  bool is_read(const Member& source, const std::string& name = "") {
    return std::ranges::any_of(members, [&](const Member& each) {
      const BaseRecord base = each->catalog().volume.base;
      return !base.layer_id.empty() && origins_.at(base.layer_id) == &source &&
             (name.empty() || base.snapshot == name);
    });
  }

  void erase(const Member& member) {
    const std::string path = member.path;
    members.remove_if([&member](const Member& each) { return &each == &member; });
    for (const std::string& name : must(disk.list(path))) must(disk.remove(fmt::format("{}/{}", path, name)));
    must(disk.sync_directory(path));
  }

  void restart(Crash how) {
    disk.die_now();
    close_all();
    disk.crash(how);
    for (Member& member : members) open(member, {});
  }

  testing::AssertionResult reads_right() {
    for (Member& member : members) {
      TreeContent seen = tree_content_of(*member.replica);
      if (seen.size() != member.content.size())
        return testing::AssertionFailure() << member.path << " has other snapshots";
      for (const auto& [name, content] : member.content) {
        if (auto same = same_bytes(seen[name], content); !same)
          return same << " in " << name << " of " << member.path;
      }
    }
    return testing::AssertionSuccess();
  }

  SimulatedDisk disk;
  std::list<Member> members;
  std::atomic<std::uint64_t> fetched_bytes = 0;
  std::atomic<bool> sources_answer = true;

 private:
  void open(Member& member, const ReplicaOptions& options) {
    member.replica = must(Replica::open(disk, member.path, options));
    member->layers.read_bases_with([this](const VolumeRecord& volume) -> BaseReader {
      return [this, id = volume.base.snapshot_id, source = origins_.at(volume.base.layer_id)](
                 std::span<const Range> ranges, MutableBytes into,
                 const std::stop_token& /*stop*/) -> Result<void> {
        if (!sources_answer) return fail(ErrorCode::kUnavailable, "the source is away");
        fetched_bytes += into.size();
        return (*source)->reader.read_snapshot(id, ranges, into);
      };
    });
  }

  // A clone goes before what it reads from.
  void close_all() {
    std::for_each(members.rbegin(), members.rend(), [](Member& member) { member.replica.reset(); });
  }

  const std::string backing_;
  std::uint64_t made_ = 0;
  std::map<std::string, Member*> origins_;  // By the id of a base.
};

}  // namespace drover
