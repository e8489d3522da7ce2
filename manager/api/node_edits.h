#pragma once

#include "manager/api/edits.h"

// Which data directory is a node's own.
namespace drover {

// As register_node(). A directory that is not the node's is noted as offered, unless new disks are accepted.
Result<void> register_disk(const Edit& edit, const v1::RegisterNodeRequest& request, bool accepts_new_disk);
// For after the registration is stored. Fails with kExists, and what to do, if the directory is only offered.
Result<void> check_accepted(const Records& records, const v1::RegisterNodeRequest& request);
// It claims the directory of an agent at another address, and is no newer: a copy, if that agent still
// answers.
bool may_be_a_copy(const Records& records, const v1::RegisterNodeRequest& request);
Result<void> accept_disk(const Edit& edit, const std::string& name);

// For a node that has an offered directory.
std::string why_not_accepted(const record::Node& node);

}  // namespace drover
