#pragma once

#include <string>

#include "manager/messages/json.h"
#include "manager/model/phases.h"
#include "proto/records.pb.h"

namespace drover {

using record::AttachmentType;

// A client's claim on a volume. The API shows attachments and holds together, as tickets.
struct Attachment {
  const std::string& id() const { return spec.id(); }
  AttachmentType::Value type() const { return spec.type(); }
  // An export reads snapshots from the replicas.
  bool needs_endpoint() const { return type() != AttachmentType::EXPORT; }

  bool has_front_end() const {
    return type() == AttachmentType::CSI || type() == AttachmentType::CONNECT ||
           type() == AttachmentType::MOUNT;
  }
  // The name under which its client waits for freezes.
  const std::string& freezer() const { return type() == AttachmentType::MOUNT ? id() : spec.client(); }

  bool operator==(const Attachment& other) const {
    return are_equal(spec, other.spec) && are_equal(status, other.status);
  }

  record::AttachmentSpec spec;
  record::AttachmentStatus status;
};

}  // namespace drover
