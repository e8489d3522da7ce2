drover_library(engine_backup
  SOURCES backup_reader.cpp backup_writer.cpp chunk_inventory.cpp folder_store.cpp lease.cpp manifest.cpp
          object_store.cpp removal.cpp repository.cpp s3_access.cpp s3_exchange.cpp s3_signature.cpp s3_store.cpp
          target.cpp thin_sink.cpp verification.cpp
  PUBLIC sparse_transfer
  PRIVATE engine_concurrency engine_curl sparse_protocol nlohmann_json::nlohmann_json OpenSSL::Crypto
          PkgConfig::pugixml)
