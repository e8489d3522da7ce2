#pragma once

#include "csi/common/access.h"
#include "proto/manager.pb.h"

// A StorageClass's and a VolumeSnapshotClass's parameters. docs/kubernetes.md lists them. An error names the
// parameter.
namespace drover {

using Parameters = google::protobuf::Map<std::string, std::string>;

struct VolumeClass {
  // Without a name or a size.
  v1::CreateVolumeRequest volume;
  // For an image that is to be downloaded if it is not there. Its URL is empty otherwise.
  v1::CreateImageRequest image;
  // Longhorn's tuning parameters, which have no effect here.
  std::vector<std::string> ignored;
};
Result<VolumeClass> parse_volume_class(const Parameters& parameters);
// What a smaller claim is rounded up to.
std::uint64_t least_size_of(const VolumeClass& wanted, const Access& access);

struct SnapshotClass {
  // Without a name.
  v1::CreateSnapshotRequest snapshot;
  bool is_backup = false;
  bool is_full = false;
};

Result<SnapshotClass> parse_snapshot_class(const Parameters& parameters);

}  // namespace drover
