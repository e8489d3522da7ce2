drover_library(csi_common
  SOURCES access.cpp ids.cpp in_flight.cpp
  PUBLIC csi_proto engine_device manager_client manager_host)
