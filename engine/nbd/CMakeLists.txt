drover_library(engine_nbd
  SOURCES block_device.cpp device_sink.cpp export_variants.cpp handshake.cpp nbd_client.cpp nbd_server.cpp
          patient_device.cpp reply_queue.cpp transmission.cpp tunnel.cpp
  PUBLIC sparse_net sparse_transfer
  PRIVATE PkgConfig::nbd)
