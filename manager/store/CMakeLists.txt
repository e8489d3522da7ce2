drover_library(manager_store
  SOURCES sqlite_store.cpp
  PUBLIC sparse_disk
  PRIVATE PkgConfig::sqlite)
