#pragma once

#include "engine/jobs/checksummer.h"
#include "engine/replica/replica.h"
#include "proto/replica.pb.h"

namespace drover {

// A replica as the source of clones and rebuilds. proto/replica.proto describes the calls.
class Exports {
 public:
  Exports(Replica& replica, Checksummer& checksummer) : replica_{replica}, checksummer_{checksummer} {}

  Result<void> export_volume(const v1::VolumeExportRequest& request, const std::stop_token& stop);
  Result<void> export_layer(const v1::LayerExportRequest& request, const std::stop_token& stop);
  Result<v1::LayerDigestsResponse> layer_digests(const v1::LayerRanges& request, const std::stop_token& stop);
  Result<v1::JobStatus> content_digest(const v1::ContentDigestRequest& request, const std::stop_token& stop);
  Result<v1::ExtentsPage> snapshot_extents(const v1::ExtentsQuery& query);

 private:
  Result<std::shared_ptr<const Layer>> open_layer(const v1::LayerRanges& request);
  Result<void> send(Source& source, const std::string& what, const v1::ExportSpec& spec,
                    const std::stop_token& stop);

  Replica& replica_;
  Checksummer& checksummer_;
};

}  // namespace drover
