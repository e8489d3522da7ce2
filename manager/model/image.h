#pragma once

#include <string>
#include <vector>

#include "manager/messages/json.h"
#include "manager/model/phases.h"
#include "proto/node.pb.h"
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

// What a request says of a new image.
struct ImageDeclaration {
  std::string id;
  record::ImageSpec spec;
  // For one that is adopted: the nodes with a copy, and what those say of it.
  std::vector<std::string> holders;
  v1::ImageFacts facts;
};

inline Image declare(const ImageDeclaration& declared) {
  Image image{declared.id, declared.spec};
  if (declared.holders.empty()) return image;
  enter(image.status, ImagePhase::READY);
  image.status.mutable_assigned_nodes()->Add(declared.holders.begin(), declared.holders.end());
  image.status.set_size(declared.facts.size());
  image.status.set_checksum(declared.facts.checksum());
  image.status.set_digest(declared.facts.digest());
  return image;
}

}  // namespace drover
