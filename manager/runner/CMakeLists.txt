drover_library(manager_runner
  SOURCES backup_steps.cpp controller_watch.cpp due_queue.cpp node_watches.cpp reconcile_loop.cpp reconciler.cpp
          record_worker.cpp stamp_ledger.cpp step_calls.cpp step_runner.cpp version_negotiation.cpp wake_rules.cpp
  PUBLIC engine_runtime manager_metrics manager_node manager_reconcile
  PRIVATE engine_backup)
