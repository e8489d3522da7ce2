drover_library(csi_node
  SOURCES formatting.cpp freezer.cpp node_devices.cpp publishing.cpp staging.cpp usage.cpp
  PUBLIC csi_common csi_host
  PRIVATE engine_nbd)
