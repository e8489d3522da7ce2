drover_library(engine_frontend
  SOURCES failover_device.cpp front_end.cpp reconnector.cpp replay_log.cpp
  PUBLIC engine_nbd)
