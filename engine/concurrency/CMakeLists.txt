drover_library(engine_concurrency
  SOURCES io_gate.cpp job.cpp range_locks.cpp worker_pool.cpp
  PUBLIC sparse_transfer)
