drover_library(manager_runner
  SOURCES backup_steps.cpp node_watches.cpp reconciler.cpp step_calls.cpp step_runner.cpp wake_rules.cpp
          work_queue.cpp
  PUBLIC manager_metrics manager_node manager_reconcile
  PRIVATE engine_backup)
