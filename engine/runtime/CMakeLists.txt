drover_library(engine_runtime
  SOURCES fiber.cpp fiber_pool.cpp poller.cpp
  PUBLIC sparse_base
  PRIVATE Boost::context)
