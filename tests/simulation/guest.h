#pragma once

#include "tests/simulation/expected_volume.h"
#include "tests/simulation/simulated_cluster.h"

namespace drover {

// The volume's client. It checks each read against what the volume has promised.
class Guest {
 public:
  Guest(SimulatedRuntime& runtime, ExpectedVolume& expected, Findings& findings)
      : runtime_{runtime}, rng_{runtime.rng()}, expected_{expected}, findings_{findings} {}

  // Unless it is connected. It reads back all that a crash may have changed.
  Result<void> connect(RunningController& running);
  void disconnect();
  // In place of the above. Requests are spread over all the front ends that it has been given.
  void add_front_end(SimulatedProcess& process, std::unique_ptr<BlockDevice> device);
  // While no request is under way.
  void drop_second_front_end() { paths_.resize(1); }
  // Where it works, the volume must hold every acknowledged write.
  void read_back();
  // Several streams of requests at once, until the first error.
  void work();
  Result<void> flush();
  // Writes through a controller that another has taken over from.
  void expect_to_be_fenced(RunningController& superseded);

  bool has_seen_error() const { return has_seen_error_; }
  // Zero while it is not connected or has seen an error, and different for each connection.
  std::uint64_t unbroken_connection() const { return !paths_.empty() && !has_seen_error_ ? connections_ : 0; }

 private:
  struct Path {
    SimulatedProcess* process = nullptr;
    std::unique_ptr<BlockDevice> device;
  };

  std::uint64_t size() const { return paths_.front().device->traits().claimed_size; }
  Result<void> settle();
  void issue_request();
  Result<void> change(Range range);
  Result<std::vector<Stamp>> read(Range range);
  Result<void> run(const std::string& operation, const BlockRequest& request);

  SimulatedRuntime& runtime_;
  Rng& rng_;
  ExpectedVolume& expected_;
  Findings& findings_;
  std::vector<Path> paths_;
  std::uint64_t connections_ = 0;
  bool has_seen_error_ = false;
  std::list<Range> in_flight_;
};

}  // namespace drover
