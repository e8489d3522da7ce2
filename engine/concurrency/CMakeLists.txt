drover_library(engine_concurrency
  SOURCES guest_priority.cpp job.cpp plug.cpp range_locks.cpp worker_pool.cpp write_brake.cpp
  PUBLIC sparse_transfer)
