drover_library(manager_doctor
  SOURCES certificate_checks.cpp disk_checks.cpp host_checks.cpp port_checks.cpp
  PUBLIC sparse_net
  PRIVATE engine_process manager_messages sparse_disk OpenSSL::SSL)
