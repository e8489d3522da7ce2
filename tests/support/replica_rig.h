#pragma once

#include "engine/replica/upgrade.h"
#include "sparse/transfer/local_copy.h"
#include "tests/support/content.h"
#include "tests/support/simulated_disk.h"
#include "tests/support/volume_model.h"

namespace drover {

// One replica on a disk of its own.
struct ReplicaRig {
  static constexpr const char* kPath = "/replica";

  SimulatedDisk disk;
  ReplicaOptions options;
  std::unique_ptr<Replica> replica;

  explicit ReplicaRig(std::uint64_t size, std::uint64_t seed = 0, const std::string& backing = "",
                      std::uint32_t format = kNewestFormat)
      : disk{seed}, options{size, backing.empty() ? "" : "/backing"} {
    if (!backing.empty()) put_file(disk, options.backing_file, backing);
    replica = must(Replica::open(disk, kPath, options));
    if (format == kNewestFormat) must(upgrade_replica(replica->layers));
  }

  Replica* operator->() const { return replica.get(); }
  static std::string path_of(const std::string& name) { return std::string{kPath} + "/" + name; }

  void restart(Crash how) {
    disk.crash(how);
    replica.reset();
    replica = must(Replica::open(disk, kPath, options));
  }

  void write(std::uint64_t offset, const std::string& data) const {
    must(replica->io.write(offset, bytes_of(data)));
  }
  Result<void> snapshot(const std::string& name) const {
    return replica->snapshots.take({name, "id-of-" + name});
  }

  Result<void> clone(Source& source, const std::string& name, bool shares_backing = false) const {
    auto sink = TRY(replica->clone.begin({.snapshot = {name, "id-of-" + name},
                                          .source_size = source.offer().size,
                                          .shares_backing = shares_backing,
                                          .force = true}));
    auto copied = copy_content(source, *sink, {});
    sink.reset();
    if (!copied) replica->clone.record_failure(copied.error());
    return copied;
  }
};

}  // namespace drover
