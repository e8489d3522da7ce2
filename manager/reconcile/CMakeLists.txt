drover_library(manager_reconcile
  SOURCES adoption.cpp attachments.cpp backup.cpp catalog.cpp catch_up.cpp clone.cpp controller.cpp dependencies.cpp
          earlier_orders.cpp event_expiry.cpp family.cpp handover.cpp history.cpp image.cpp membership.cpp parts.cpp pass.cpp
          placement.cpp plan.cpp queue.cpp rebuilds.cpp recovery.cpp replicas.cpp retirement.cpp scheduler.cpp
          scrub.cpp sightings.cpp snapshots.cpp step_key.cpp summary.cpp verification.cpp volume.cpp warnings.cpp
          world.cpp
  PUBLIC manager_model
  PRIVATE engine_device sparse_net sparse_transfer)
