#pragma once

#include <map>

#include "engine/concurrency/job.h"
#include "proto/node.pb.h"
#include "sparse/net/socket.h"

namespace drover {

// A node's backing images: NAME.img is raw, and is whole if NAME.json is there. Safe from any thread.
class ImageStore {
 public:
  ImageStore(std::string directory, std::string host, std::function<void()> on_change);
  ~ImageStore();

  // Finds the whole images, and removes what interrupted ones have left.
  Result<void> open();
  std::string path_of(const std::string& name) const { return directory_ + name + ".img"; }

  // Does nothing if the image is there, on its way, or has failed.
  Result<void> prepare(const v1::ImagePrepareRequest& request);
  Result<void> send(const v1::ImageSendRequest& request, const std::stop_token& stop) const;
  Result<void> remove(const std::string& name);
  std::map<std::string, v1::ImageCopy> list();

 private:
  struct Entry {
    v1::ImageCopy copy;
    std::unique_ptr<Job> job;
  };

  Result<v1::ImageFacts> fetch(const v1::ImagePrepareRequest& request, Job& job, const std::stop_token& stop);
  Result<void> receive(const v1::ImagePrepareRequest& request, const std::string& path, Job& job,
                       const std::stop_token& stop);
  void amend(const std::string& name, const std::function<void(v1::ImageCopy&)>& change);
  Result<void> remove_files(const std::string& name) const;

  const std::string directory_;
  const std::string host_;
  const std::function<void()> on_change_;
  std::mutex change_mutex_;  // Held to add or remove an image.
  std::mutex mutex_;
  std::map<std::string, Entry> entries_;
};

}  // namespace drover
