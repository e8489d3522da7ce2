drover_library(manager_reconcile
  SOURCES backup.cpp clone.cpp engine.cpp image.cpp
          membership.cpp parts.cpp pass.cpp placement.cpp plan.cpp queue.cpp rebuilds.cpp recovery.cpp replicas.cpp
          scheduler.cpp snapshots.cpp tickets.cpp ties.cpp verification.cpp volume.cpp
          world.cpp
  PUBLIC manager_model
  PRIVATE sparse_net)
