# What clients and the server have in common. It links no store, replica or S3 code.
drover_library(manager_messages
  SOURCES backups.cpp compact_json.cpp json.cpp names.cpp problem.cpp urls.cpp volumes.cpp
  PUBLIC drover_proto sparse_net)
