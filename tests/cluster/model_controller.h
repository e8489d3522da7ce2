#pragma once

#include "engine/rpc/rpc_service.h"
#include "sparse/base/task.h"
#include "tests/cluster/model_membership.h"

namespace drover {

// A controller or a shallow volume's reader, as the manager and a guest see it. It serves until it is
// destroyed.
class ModelController {
 public:
  ModelController(ModelWorld& world, std::string address, const v1::ProcessSpec& spec);

  Result<void> start();
  // From now on it changes nothing.
  void halt();
  bool is_reader() const { return !spec_.controller().snapshot().empty(); }

  // For a guest.
  const std::string& endpoint() const { return endpoint_; }
  Result<Content> read() const;
  Result<void> write(Content content);

  ChangeSignal changes;
  ModelMembership membership;

 private:
  // From the sources that the manager has named.
  Result<ModelSnapshot> fetch(const std::string& snapshot_id) const;
  v1::VolumeReport report();
  void describe_tree(v1::VolumeReport& report) const;

  RpcService service();
  void add_tree_calls(RpcService& service);
  template <class Request, class Handler>
  void on_change(RpcService& service, const char* method, Handler handler);
  Result<void> check_may_reshape() const;
  Result<void> clone(const v1::VolumeCloneRequest& request, const std::stop_token& stop);
  Result<ModelTree> find_source(const v1::VolumeCloneRequest& request) const;
  Result<void> rebuild(const v1::ReplicaAddRequest& request, const std::stop_token& stop);
  void keep_flattening(const std::stop_token& stop);

  ModelWorld& world_;
  const std::string address_;
  const v1::ProcessSpec spec_;
  std::uint64_t sequence_ = 0;
  std::uint64_t writes_ = 0;
  std::uint64_t snapshot_size_ = 0;  // Of a reader.
  std::string endpoint_;
  google::protobuf::RepeatedPtrField<std::string> clients_;
  v1::FlattenOrder order_;
  std::string source_trouble_;
  v1::ScrubProgress scrub_;
  int clones_running_ = 0;
  bool is_halted_ = false;
  Task flattener_;
  std::unique_ptr<RpcServer> server_;
};

}  // namespace drover
