drover_library(manager_api
  SOURCES adoption.cpp attachment_edits.cpp backup_catalog.cpp backup_edits.cpp backup_routes.cpp clone_creation.cpp cluster_routes.cpp
          descriptions.cpp fields.cpp freeze_watch.cpp image_edits.cpp image_routes.cpp listing.cpp node_edits.cpp
          record_routes.cpp settings_edits.cpp snapshot_edits.cpp snapshot_routes.cpp spec_changes.cpp
          status_routes.cpp views.cpp volume_creation.cpp volume_edits.cpp volume_routes.cpp volume_view.cpp
  PUBLIC manager_metrics manager_reconcile manager_rest
  PRIVATE engine_backup engine_device)
