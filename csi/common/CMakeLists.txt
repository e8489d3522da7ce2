drover_library(csi_common
  SOURCES access.cpp ids.cpp in_flight.cpp
  PUBLIC csi_proto manager_client)
