#pragma once

#include <atomic>
#include <memory>

#include "manager/messages/json.h"
#include "manager/messages/volumes.h"
#include "sparse/net/http_connection.h"

namespace drover {

inline constexpr const char* kManagerFlagHelp =
    "The manager, or several to try (default $DROVER_MANAGER, or http://127.0.0.1:9500)";
// From that flag's value, which is empty if it is not given.
Result<std::vector<HostPort>> find_managers(std::string_view flag);

// Of its NBD endpoint.
Result<HostPort> endpoint_address(const v1::Volume& volume);

// A REST path. The names must have passed check_record_name().
inline std::string volume_path(const std::string& volume) { return "/v1/volumes/" + volume; }
inline std::string snapshot_path(const std::string& volume, const std::string& snapshot) {
  return volume_path(volume) + "/snapshots/" + snapshot;
}

inline std::string backup_path(const std::string& volume, const std::string& backup) {
  return volume_path(volume) + "/backups/" + backup;
}

// Calls whichever of the managers answers. Safe from any thread.
class ManagerClient {
 public:
  ManagerClient(std::vector<HostPort> managers, std::stop_token stop)
      : managers_{std::move(managers)}, stop_{std::move(stop)} {}

  // The same client, which keeps trying for this long while no manager answers.
  ManagerClient with_retry_timeout(Duration timeout) const;
  ManagerClient until(std::stop_token stop) const;
  // A client for each of the managers alone, which waits this long for a reply and does not retry.
  std::vector<ManagerClient> each_manager(Duration reply_timeout) const;
  // As --manager takes them.
  std::string addresses() const;
  const std::stop_token& stop() const { return stop_; }

  template <class Reply>
  Result<Reply> get(const std::string& path, HttpFields query = {}) const {
    return call<Reply>({"GET", path, std::move(query)}, nullptr);
  }
  template <class Reply>
  Result<Reply> post(const std::string& path, const Message& body) const {
    return call<Reply>({"POST", path}, &body);
  }
  template <class Reply>
  Result<Reply> patch(const std::string& path, const Message& body) const {
    return call<Reply>({"PATCH", path}, &body);
  }
  Result<void> remove(const std::string& path, HttpFields query = {}) const;

 private:
  template <class Reply>
  Result<Reply> call(HttpRequest request, const Message* body) const {
    Reply reply;
    TRY(exchange(std::move(request), body, reply));
    return reply;
  }
  Result<void> exchange(HttpRequest request, const Message* body, Message& reply) const;

  std::vector<HostPort> managers_;
  std::stop_token stop_;
  // Shared with its copies, so that a manager which is down delays only the first call.
  std::shared_ptr<std::atomic<std::size_t>> last_to_answer_ = std::make_shared<std::atomic<std::size_t>>();
  Duration reply_timeout_ = std::chrono::seconds{30};
  // Enough for a manager that was started a moment ago.
  Duration retry_timeout_ = std::chrono::seconds{2};
};

}  // namespace drover
