drover_library(sparse_protocol
  SOURCES compression.cpp frame.cpp frame_intake.cpp frame_stream.cpp ledger.cpp native_receiver.cpp
          native_sender.cpp native_wire.cpp receiver.cpp reception.cpp share_sender.cpp ssync_receiver.cpp
          ssync_sender.cpp sync_client.cpp sync_content.cpp
  PUBLIC sparse_net sparse_transfer
  PRIVATE PkgConfig::zstd)
