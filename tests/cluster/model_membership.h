#pragma once

#include "proto/controller.pb.h"
#include "tests/cluster/model_world.h"

namespace drover {

// The rules of docs/replication.md for who is a member, without the messages that carry them out.
class ModelMembership {
 public:
  using Link = std::shared_ptr<RunningReplica>;

  ModelMembership(ModelWorld& world, const v1::ProcessSpec& spec, ChangeSignal& changes);

  Result<void> start();
  void halt();
  void follow_replicas();
  Result<void> force_quorum(const v1::ReplicaAddresses& kept);
  Result<void> remove(const std::string& address);
  Result<Link> begin_rebuild(const std::string& address);
  Result<void> finish_rebuild(const std::string& address, const Link& target);

  Result<void> check_serving() const;
  // Each needs the volume to serve.
  std::vector<Link> members() const;
  const ModelTree& tree() const { return members().front()->replica->tree; }
  void change(const std::function<void(ModelReplica&)>& edit);

  bool is_rebuilding() const;
  void describe(v1::VolumeInfo& info) const;

 private:
  struct Entry {
    v1::ReplicaState::Mode mode = v1::ReplicaState::ERR;
    Link link;
    bool is_current = false;
  };

  bool is_linked(const Entry& entry) const;
  Result<void> elect(bool needs_majority);
  void attach(ModelReplica& replica) const;
  void record_members();

  ModelWorld& world_;
  const v1::ProcessSpec spec_;
  ChangeSignal& changes_;
  std::map<std::string, Entry> entries_;  // By tcp://ADDRESS.
  std::string volume_id_;
  std::uint64_t epoch_;
  std::uint64_t least_epoch_;
  std::uint64_t sequence_ = 0;
  std::string fault_ = "it has not started";
};

}  // namespace drover
