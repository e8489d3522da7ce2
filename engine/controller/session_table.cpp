#include "engine/controller/session_table.h"

#include <algorithm>

#include "engine/concurrency/plug.h"
#include "engine/device/export_names.h"
#include "sparse/base/text.h"

namespace drover {

void FrontEndSession::hang_up() {
  // A second caller must not return before the first has closed the socket.
  const MutexLock lock{mutex_};
  hang_up_.request_stop();
}

void FrontEndSession::fence() {
  hang_up();
  Plug::pull();
  ended_.wait();
}

class SessionTable::SessionDevice final : public BlockDevice {
 public:
  SessionDevice(SessionTable& table, SessionPtr session, OpenedSession opened)
      : table_{table}, session_{std::move(session)}, opened_{std::move(opened)} {}

  ~SessionDevice() override {
    opened_.device.reset();
    table_.remove(session_);
  }

  std::uint64_t size() const override { return opened_.device->size(); }

  ExportTraits traits() const override {
    ExportTraits traits = opened_.device->traits();
    traits.description = opened_.grant.text();
    traits.hang_up = session_->hang_up_.get_token();
    return traits;
  }

  void submit(const BlockRequest& request, Completion done) override {
    if (has_replaced_content(session_->request, opened_.grant) ||
        (request.changes_content() && !session_->request.writes))
      return done(IoOutcome::rejected({ErrorCode::kUnsupported, "the session does not allow that"}));
    opened_.device->submit(request, std::move(done));
  }

 private:
  SessionTable& table_;
  const SessionPtr session_;
  OpenedSession opened_;
};

NbdExport SessionTable::around(NbdExport exported, Opener open_session) {
  exported.open = [this, volume = exported.name, open_direct = std::move(exported.open),
                   open_session = std::move(open_session)](
                      const std::string& name) -> Result<std::unique_ptr<BlockDevice>> {
    const std::optional<ClientExport> wanted = parse_client_export(name);
    if (!wanted || wanted->volume != volume || !is_session_request(wanted->variant)) return open_direct(name);
    auto opened =
        open(std::make_shared<FrontEndSession>(wanted->client, TRY(parse_session_request(wanted->variant))),
             open_session);
    // To a front end, an unknown export means a controller that has no sessions.
    return opened ? std::move(opened) : Error{ErrorCode::kRefused, opened.error().message()};
  };
  return exported;
}

Result<std::unique_ptr<BlockDevice>> SessionTable::open(const SessionPtr& session,
                                                        const Opener& open_session) {
  // So that no late write of theirs can land after this session's.
  for (const SessionPtr& earlier : TRY(add(session))) earlier->fence();
  Result<OpenedSession> opened = open_session(session);
  if (!opened) {
    remove(session);
    return opened.error();
  }
  session->is_granted_ = true;
  changes_.notify();
  return std::make_unique<SessionDevice>(*this, session, std::move(*opened));
}

Result<std::vector<SessionPtr>> SessionTable::add(const SessionPtr& session) {
  const MutexLock lock{mutex_};
  if (!admitted_.contains(session->client))
    return fail(ErrorCode::kRefused, "the volume is not attached for the client {}", quote(session->client));
  std::vector<SessionPtr> earlier;
  for (const SessionPtr& other : sessions_) {
    if (other->request.front_end != session->request.front_end) continue;
    if (other->request.number >= session->request.number)
      return fail(ErrorCode::kRefused, "the front end has a later session");
    earlier.push_back(other);
  }
  sessions_.push_back(session);
  return earlier;
}

void SessionTable::remove(const SessionPtr& session) {
  const MutexLock lock{mutex_};
  std::erase(sessions_, session);
  session->ended_.set();
  changes_.notify();
}

void SessionTable::admit_only(std::set<std::string> clients) {
  MutexLock lock{mutex_};
  std::vector<SessionPtr> unwanted = sessions_;
  std::erase_if(unwanted, [&clients](const SessionPtr& each) { return clients.contains(each->client); });
  admitted_ = std::move(clients);
  lock.unlock();
  changes_.notify();
  for (const SessionPtr& session : unwanted) session->fence();
}

bool SessionTable::admits(const std::string& client) {
  const MutexLock lock{mutex_};
  return admitted_.contains(client);
}

std::vector<SessionPtr> SessionTable::granted() {
  const MutexLock lock{mutex_};
  std::vector<SessionPtr> sessions = sessions_;
  std::erase_if(sessions, [](const SessionPtr& each) { return !each->is_granted_; });
  return sessions;
}

}  // namespace drover
