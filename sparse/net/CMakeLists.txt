drover_library(sparse_net
  SOURCES address.cpp connection_server.cpp http_connection.cpp port_check.cpp socket.cpp
  PUBLIC sparse_base
  PRIVATE Boost::headers Boost::url)
