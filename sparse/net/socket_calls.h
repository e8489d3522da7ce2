#pragma once

#include "sparse/base/time.h"

// What socket.cpp and network.cpp share.
namespace drover {

// For a function that also waits, and so may go on on another thread: the compiler would reuse the address of
// the first thread's errno.
int last_errno();

Error network_error(int number);
Error silence_error(Duration timeout);

void set_socket_option(int socket, int level, int name, int value);
// Whether the socket has one of poll's `events`, or has failed.
bool is_ready_now(int socket, short events);

}  // namespace drover
