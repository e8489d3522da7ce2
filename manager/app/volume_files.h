#pragma once

#include "engine/format/image_format.h"
#include "manager/client/manager_client.h"
#include "sparse/transfer/progress.h"

// Moving a volume's content from and to a file on this machine. No node ever opens a path that a client
// names.
namespace drover {

// Refuses a URL that was given in place of a file, without showing its secrets.
Result<void> check_is_no_url(const std::string& file);

struct VolumeImport {
  // Without a size, the volume gets the image's.
  v1::CreateVolumeRequest volume;
  std::string file;
  std::optional<ImageFormat> format;
};

// The volume cannot be used before it is whole, and is deleted if that never comes.
Result<v1::Volume> import_volume(const ManagerClient& manager, VolumeImport request,
                                 const ProgressHandler& on_progress);

struct VolumeExport {
  std::string volume;
  // Empty for the volume as it is now.
  std::string snapshot;
  std::string file;
  ImageFormat format = ImageFormat::kRaw;
  // Where a replica sends the data. Port 0 is any free one.
  HostPort listen{"127.0.0.1", 0};
};

// The file appears whole or not at all, and has the backing image's data too.
Result<v1::Volume> export_volume(const ManagerClient& manager, const VolumeExport& request,
                                 const ProgressHandler& on_progress);

}  // namespace drover
