#pragma once

#include <string>

#include "manager/messages/json.h"
#include "manager/model/phases.h"
#include "proto/records.pb.h"

namespace drover {

// A backing image.
struct Image {
  const std::string& name() const { return spec.name(); }
  // A request to delete it counts at once, before a reconciler has seen it.
  ImagePhase::Value phase() const { return spec.deleting() ? ImagePhase::DELETING : status.phase(); }
  // That of the file, or until it is there the one that it must have.
  const std::string& checksum() const {
    return status.checksum().empty() ? spec.checksum() : status.checksum();
  }

  bool operator==(const Image& other) const {
    return id == other.id && are_equal(spec, other.spec) && are_equal(status, other.status);
  }

  std::string id;
  record::ImageSpec spec;
  record::ImageStatus status;
};

}  // namespace drover
