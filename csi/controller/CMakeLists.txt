drover_library(csi_controller
  SOURCES block_metadata.cpp capacity.cpp describe.cpp parameters.cpp provisioning.cpp publishing.cpp
          queries.cpp references.cpp snapshots.cpp
  PUBLIC csi_common
  PRIVATE nlohmann_json::nlohmann_json)
