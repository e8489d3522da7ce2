#pragma once

#include <string>

namespace drover {

// The files through which a process that serves a block device is found, in a folder of its own.
struct HelperFolder {
  std::string lock() const { return path + "/lock"; }
  std::string log() const { return path + "/log"; }
  // It exists from when the process serves. A front end removes it once its device has let go.
  std::string ready() const { return path + "/ready"; }
  std::string socket() const { return path + "/socket"; }
  // The volume's size, as a front end last heard it.
  std::string size() const { return path + "/size"; }

  std::string path;
};

inline HelperFolder keeper_folder_in(const HelperFolder& front_end) { return {front_end.path + "/keeper"}; }

}  // namespace drover
