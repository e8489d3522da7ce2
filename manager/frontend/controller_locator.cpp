#include "manager/frontend/controller_locator.h"

#include "engine/concurrency/parallel.h"
#include "manager/messages/volumes.h"
#include "sparse/base/log.h"
#include "sparse/base/mutex.h"
#include "sparse/base/nested_stop.h"

namespace drover {
namespace {

// The manager answers within a second.
constexpr Duration kLocateTimeout = std::chrono::seconds{5};
constexpr Duration kLocateRetryPause = std::chrono::milliseconds{200};

Result<ControllerLocation> await_controller(const ManagerClient& manager, const TicketRef& held,
                                            bool is_lease, const ControllerLocation& known) {
  std::string complaint;
  for (std::uint64_t revision = 0;;) {
    const Result<v1::Volume> volume = get_live_volume(manager, held, revision);
    if (!volume && volume.error().code() == ErrorCode::kNotFound) return volume.error();
    if (!volume) {
      TRY(sleep_until(monotonic_now() + kLocateRetryPause, manager.stop()));
      if (std::exchange(complaint, volume.error().message()) != volume.error().message())
        log_info("{}", volume.error().message());
      continue;
    }
    if (!is_lease && is_revoked(*volume, held)) return revocation_of(held);
    revision = volume->revision();
    const Result<HostPort> address = endpoint_address(*volume);
    if (address && volume->bookkeeping().generation() > known.generation)
      return ControllerLocation{*address, volume->bookkeeping().generation()};
  }
}

}  // namespace

Result<v1::Volume> get_live_volume(const ManagerClient& manager, const TicketRef& held,
                                   std::uint64_t known_revision) {
  Result<v1::Volume> volume = manager.get<v1::Volume>(
      volume_path(held.volume), {{"id", held.volume_id}, {"changedFrom", std::to_string(known_revision)}});
  if (volume ? volume->deleting() || volume->hidden() : volume.error().code() == ErrorCode::kNotFound)
    return fail(ErrorCode::kNotFound, "the volume {} has been deleted", held.volume);
  return volume;
}

bool is_revoked(const v1::Volume& volume, const TicketRef& held) {
  return find_ticket(volume, held.ticket) == nullptr && !volume.bookkeeping().restored() &&
         !volume.bookkeeping().outdated();
}

Error revocation_of(const TicketRef& held) {
  return fail(ErrorCode::kRefused, "the volume {} has been detached: its ticket {} is gone", held.volume,
              held.ticket);
}

ControllerLocator locator_for(const ManagerClient& manager, TicketRef held, bool is_lease) {
  return [managers = manager.each_manager(kLocateTimeout), held = std::move(held), is_lease](
             const ControllerLocation& known, const std::stop_token& stop) {
    const NestedStop answered{stop};
    Result<ControllerLocation> first = cancelled();
    in_parallel(managers, [&](const ManagerClient& each) {
      Result<ControllerLocation> found =
          await_controller(each.until(answered.token()), held, is_lease, known);
      if (answered.source().request_stop()) first = std::move(found);
      return true;
    });
    return first;
  };
}

}  // namespace drover
