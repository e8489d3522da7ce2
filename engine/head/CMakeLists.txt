drover_library(engine_head
  SOURCES backlog.cpp head.cpp journal.cpp journal_record.cpp journal_replay.cpp journaled_head.cpp live_chain.cpp
          overlay_file.cpp recent_writes.cpp sum_cache.cpp write_intents.cpp
  PUBLIC engine_layer)
