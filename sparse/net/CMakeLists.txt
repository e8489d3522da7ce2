drover_library(sparse_net
  SOURCES address.cpp allowed_paths.cpp connection_server.cpp http_connection.cpp network.cpp port_check.cpp
          socket.cpp socket_calls.cpp tls.cpp tls_session.cpp
  PUBLIC sparse_base
  PRIVATE Boost::headers Boost::url OpenSSL::SSL)
