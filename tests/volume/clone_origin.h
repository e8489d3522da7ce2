#pragma once

#include "engine/controller/controller_daemon.h"
#include "engine/controller/controller_service.h"
#include "tests/support/rng.h"
#include "tests/volume/cluster.h"

namespace drover {

// The volume that a cluster is a linked or lazy clone of. For a linked clone its replicas lie on that one's
// disks.
class CloneOrigin {
 public:
  static constexpr const char* kSnapshot = "cloned";

  CloneOrigin(Cluster& clone, v1::CloneSpec::Mode mode, std::uint64_t size, Rng& rng,
              std::initializer_list<const char*> snapshots = {"older", kSnapshot})
      : clone_{clone},
        mode_{mode},
        source_{clone.nodes.size(), size, 0, 9100, is_linked() ? &clone.nodes : nullptr} {
    for (const char* name : snapshots) {
      for (int count = 0; count < 6; ++count) {
        const Range range = rng.range(size, 12 * kBlockBytes, 512);
        must(source_.write(range.begin, rng.bytes(range.length())));
      }
      must(source_.snapshot(name));
    }
    content_ = must(source_.read());
    make_clone();
    source_.kill_controller();
    // Nothing of it runs on the clone's disks when those crash.
    for (Node& node : source_.nodes) {
      if (is_linked()) node.daemon.reset();
    }
  }

  bool is_linked() const { return mode_ == v1::CloneSpec::LINKED; }
  const std::string& content() const { return content_; }
  std::deque<Node>& nodes() { return source_.nodes; }

  // Does all that it can to be rid of the layers that it has lent. The disk may fail at any point.
  static Result<void> overwrite_and_purge(Node& node) {
    const auto replica = TRY(Replica::open(node.disk, node.options.directory, {}));
    TRY(replica->io.write_zeros({0, round_down(replica->io.size(), kBlockBytes)}));
    for (const char* name : {"older", kSnapshot}) TRY(replica->snapshots.remove(name));
    return purge_replica(replica->layers, {});
  }

 private:
  void make_clone() {
    VolumeEndpoint endpoint{as_served(source_.controller->volume), {}, false};
    const HostPort address = source_.nodes.front().options.listen.with_port_offset(90);
    const auto server = must(serve_controller(address, *source_.controller, endpoint, ""));
    v1::VolumeCloneRequest request;
    request.set_from_controller_address(address.text());
    request.mutable_spec()->set_snapshot_name(kSnapshot);
    request.mutable_spec()->set_mode(mode_);
    request.mutable_spec()->set_slice_bytes(2 * kBlockBytes);
    request.mutable_spec()->set_manual_flatten(true);
    must(clone_.controller->clones.start(request, {}));
  }

  Cluster& clone_;
  const v1::CloneSpec::Mode mode_;
  Cluster source_;
  std::string content_;
};

}  // namespace drover
