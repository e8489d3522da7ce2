drover_library(engine_controller
  SOURCES client_roster.cpp controller.cpp controller_daemon.cpp controller_service.cpp replica_link.cpp
  PUBLIC engine_concurrency engine_nbd engine_rpc
  PRIVATE engine_replica Boost::url)
