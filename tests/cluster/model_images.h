#pragma once

#include <functional>
#include <map>
#include <string>

#include "proto/node.pb.h"
#include "tests/cluster/model_world.h"

namespace drover {

// The backing images on one node. A download or a copy takes a while, and may fail.
class ModelImages {
 public:
  ModelImages(ModelWorld& world, std::string host) : world_{world}, host_{std::move(host)} {
    world_.images[host_] = this;
  }
  ModelImages(const ModelImages&) = delete;
  ModelImages& operator=(const ModelImages&) = delete;
  ~ModelImages() { world_.images.erase(host_); }

  void prepare(const v1::ImagePrepareRequest& request);
  Result<void> send(const v1::ImageSendRequest& request, const std::stop_token& stop);
  void remove(const std::string& id) { copies_.erase(id); }
  // As when the agent stops.
  void drop_unfinished();

  // Nothing if the node has no copy.
  std::optional<v1::ImageCopy> copy_of(const std::string& id) const;
  bool is_ready(const std::string& id) const;
  std::vector<std::string> ids() const;

 private:
  struct Copy {
    bool is_download = false;
    bool will_fail = false;
    Clock::time_point ends_at = kNever;
  };

  ModelWorld& world_;
  const std::string host_;
  std::map<std::string, Copy> copies_;
};

}  // namespace drover
