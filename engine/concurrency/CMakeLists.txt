drover_library(engine_concurrency
  SOURCES change_signal.cpp io_scheduler.cpp job.cpp memory_budget.cpp plug.cpp range_locks.cpp
          scheduled_file_system.cpp task_group.cpp worker_pool.cpp write_throttle.cpp
  PUBLIC sparse_transfer)
