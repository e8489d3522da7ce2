drover_library(engine_nbd
  SOURCES buffered_input.cpp client_handshake.cpp client_wire.cpp device_sink.cpp export_variants.cpp handshake.cpp
          nbd_client.cpp nbd_server.cpp outbox.cpp reply_queue.cpp request_memory.cpp retrying_device.cpp
          transmission.cpp tunnel.cpp
  PUBLIC engine_concurrency engine_device sparse_net sparse_transfer)
