drover_library(manager_store
  SOURCES ballast.cpp etcd_leadership.cpp etcd_members.cpp etcd_store.cpp open_store.cpp sqlite_store.cpp
  PUBLIC manager_messages sparse_disk sparse_net
  PRIVATE engine_rpc etcd_proto PkgConfig::sqlite)
