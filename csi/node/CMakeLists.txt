drover_library(csi_node
  SOURCES publishing.cpp staging.cpp usage.cpp
  PUBLIC csi_common)
