#include "sparse/protocol/receiver.h"

#include "sparse/base/log.h"
#include "sparse/net/connection_server.h"
#include "sparse/protocol/native_receiver.h"
#include "sparse/protocol/ssync_receiver.h"

namespace drover {
namespace {

constexpr Duration kLingerTimeout = std::chrono::seconds{2};

}  // namespace

struct Receiver::Impl {
  Impl(Listener listener, Sink& sink, ReceiveOptions options)
      : reception{sink, std::move(options)},
        port{listener.port()},
        server{std::make_unique<ConnectionServer>(
            std::move(listener), [this](Socket& socket) { serve(socket); }, kHttpRefusal)} {}

  void serve(Socket& socket) {
    socket.set_read_timeout(reception.options().timeout);
    socket.set_write_timeout(reception.options().timeout);
    if (const Result<void> secured = socket.secure(Party::kServer); !secured)
      return log_warning("refused a sender: {}", secured.error().message());
    HttpConnection http{socket};
    Workspace workspace;
    while (true) {
      const auto request = http.read_request();
      if (!request && request.error().code() == ErrorCode::kUnavailable) return;
      const Reception::Visit visit{reception};
      Answer answer =
          request ? route(*request, http, workspace) : Answer{native::error_reply(request.error())};
      // After an error, requests pipelined behind the failed one must not run.
      const bool closing = http.has_unread_body() || (answer.response && answer.response->status != 200);
      if (!closing) socket.mark_proven();
      if (answer.response) {
        if (closing) answer.response->headers.set("connection", "close");
        if (!http.write_response(*answer.response) && !answer.afterwards) return;
      }
      if (answer.afterwards) answer.afterwards();
      if (closing) return socket.close_gracefully(kLingerTimeout);
    }
  }

  Answer route(const HttpRequest& request, HttpConnection& http, Workspace& workspace) {
    if (request.path.starts_with(native::kRoutePrefix)) return native.answer(request, http, workspace);
    if (!request.path.starts_with(kSsyncRoutePrefix)) {
      return {native::error_reply({ErrorCode::kNotFound, "no such route"})};
    }
    if (reception.options().admit_ssync) return ssync.answer(request, http, workspace);
    return {
        native::error_reply({ErrorCode::kNotFound, "this receiver was not opened for Longhorn (--ssync)"})};
  }

  Reception reception;
  NativeReceiver native{reception};
  SsyncReceiver ssync{reception};
  std::uint16_t port;
  std::unique_ptr<ConnectionServer> server;
};

Receiver::Receiver(Listener listener, Sink& sink, ReceiveOptions options)
    : impl_{std::make_unique<Impl>(std::move(listener), sink, std::move(options))} {}

Receiver::~Receiver() = default;

std::uint16_t Receiver::port() const { return impl_->port; }

Result<void> Receiver::wait(const std::stop_token& stop) {
  impl_->reception.wait_for_end(stop);
  impl_->server.reset();
  // Read only now: a commit that was under way when the stop came has ended, and counts.
  return impl_->reception.outcome();
}

}  // namespace drover
