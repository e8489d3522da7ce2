drover_library(manager_frontend
  SOURCES controller_locator.cpp front_end_daemon.cpp front_end_tickets.cpp
  PUBLIC engine_frontend manager_client
  PRIVATE engine_process engine_runtime)
