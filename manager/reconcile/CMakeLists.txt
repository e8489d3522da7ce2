drover_library(manager_reconcile
  SOURCES adoption.cpp backup.cpp catalog.cpp catch_up.cpp clone.cpp dependencies.cpp earlier_orders.cpp controller.cpp
          event_expiry.cpp family.cpp history.cpp image.cpp
          membership.cpp parts.cpp pass.cpp placement.cpp plan.cpp queue.cpp rebuilds.cpp recovery.cpp replicas.cpp
          retirement.cpp scheduler.cpp scrub.cpp sightings.cpp snapshots.cpp step_key.cpp summary.cpp attachments.cpp verification.cpp
          volume.cpp warnings.cpp world.cpp
  PUBLIC manager_model
  PRIVATE engine_device sparse_net sparse_transfer)
