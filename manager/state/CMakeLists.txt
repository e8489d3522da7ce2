# The records in a store: their encoding, transactions and migration.
drover_library(manager_state
  SOURCES cluster_state.cpp commit_batch.cpp format_1.cpp migration.cpp record_codec.cpp store_batches.cpp
          store_move.cpp
  PUBLIC manager_model manager_store)
