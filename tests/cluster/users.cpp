#include "tests/cluster/users.h"

#include <fmt/ranges.h>

#include "manager/messages/json.h"
#include "manager/model/backup.h"
#include "manager/state/record_codec.h"

namespace drover {

using namespace std::chrono_literals;

namespace {

// Longer than the faults last, and then every backoff and timeout.
constexpr Duration kStuckAfter = 10min;
constexpr std::size_t kMaxVolumes = 6;

}  // namespace

Result<void> Users::ask(const Request& request) {
  for (;; sleep_for(200ms)) {
    Result<void> outcome = managers_.apply(request);
    if (outcome || outcome.error().code() != ErrorCode::kUnavailable || !world_.findings.violation.empty())
      return outcome;
  }
}

template <class Message>
Users::Request Users::on_volume(const std::string& name, VolumeRequest<Message> edit, Message message) {
  return [name, edit, message = std::move(message)](const Edit& transaction) -> Result<void> {
    const Volume* volume = transaction.world.records.volume_named(name);
    if (volume == nullptr) return fail(ErrorCode::kNotFound, "the volume is gone");
    return edit(transaction.world, transaction.changes.edit(*volume), message);
  };
}

void Users::await_records(const std::string& what, const std::function<bool(const Records&)>& is_done) {
  const Clock::time_point deadline = monotonic_now() + kStuckAfter;
  for (; world_.findings.violation.empty(); managers_.await_change(2s)) {
    const ClusterState::View records = managers_.records();
    if (is_done(*records)) return;
    if (monotonic_now() < deadline) continue;
    for (const auto& [id, volume] : records->volumes) log_info("{}", to_compact_json(to_stored(*volume)));
    for (const auto& [id, backup] : records->backups) log_info("{}", to_compact_json(to_stored(*backup)));
    world_.findings.require(false, "it is not stuck waiting for " + what);
  }
}

std::optional<Volume> Users::await(const std::string& name, const char* what,
                                   const std::function<bool(const Volume&)>& is_done) {
  std::optional<Volume> found;
  await_records(fmt::format("{} of {}", what, name), [&](const Records& records) {
    const Volume* volume = records.volume_named(name);
    if (volume == nullptr || volume->is_deleting()) return true;
    if (is_done(*volume)) found = *volume;
    return found.has_value();
  });
  return found;
}

void Users::count(const char* operation, bool has_succeeded) {
  SuccessCount& counted = world_.findings.under_faults[operation];
  ++counted.tried;
  counted.succeeded += has_succeeded ? 1 : 0;
}

ModelController* Users::controller_of(const Volume& volume) const {
  const auto found = world_.controllers.find(volume.status.controller().address());
  const bool is_served = found != world_.controllers.end() && !volume.status.endpoint().empty() &&
                         found->second->endpoint() == volume.status.endpoint();
  return is_served ? found->second : nullptr;
}

bool Users::verify(const std::string& name) {
  if (!ask(on_volume(name, attach_volume, v1::AttachRequest{}))) return false;
  bool has_read = false;
  const Clock::time_point give_up_at = monotonic_now() + 2min;
  await(name, "a read", [&](const Volume& volume) {
    const ModelController* controller = controller_of(volume);
    const Result<Content> content = controller == nullptr ? cancelled() : controller->read();
    has_read = static_cast<bool>(content);
    if (content) {
      std::set<Content>& expected = volumes.at(name).contents;
      world_.findings.require(
          expected.contains(*content),
          fmt::format("{} reads {}, not {}", name, fmt::join(expected, " or "), *content));
    }
    return has_read || (volume.status.robustness() != Robustness::HEALTHY && monotonic_now() > give_up_at);
  });
  return has_read;
}

void Users::write(const std::string& name) {
  if (!verify(name) || volumes.at(name).is_shallow) return;
  const ClusterState::View records = managers_.records();
  ModelController* controller = controller_of(*records->volume_named(name));
  const bool is_written = controller != nullptr && controller->write(++writes_made_);
  if (is_written) volumes.at(name).contents = {writes_made_};
  count("write", is_written);
}

void Users::detach(const std::string& name) {
  std::ignore = ask(on_volume(name, detach_volume, v1::TicketRequest{}));
  await(name, "the detach", [](const Volume& volume) { return volume.status.endpoint().empty(); });
}

std::string Users::provide_image() {
  v1::CreateImageRequest request;
  request.set_name(new_name("i"));
  request.set_url("http://127.0.4.1/" + request.name());
  std::ignore = ask([&request](const Edit& edit) -> Result<void> {
    TRY(create_image(edit, request));
    return {};
  });
  ImagePhase::Value phase = ImagePhase::PENDING;
  await_records("the image " + request.name(), [&](const Records& records) {
    phase = records.image_named(request.name())->phase();
    return phase != ImagePhase::PENDING;
  });
  count("image", phase == ImagePhase::READY);
  return phase == ImagePhase::READY ? request.name() : "";
}

void Users::create(const std::string& source, const char* mode, std::set<Content> contents,
                   const std::function<void()>& on_cut) {
  const std::string name = new_name("v");
  v1::CreateVolumeRequest request;
  request.set_name(name);
  request.set_size(source.empty() ? "1MiB" : "");
  request.set_number_of_replicas(static_cast<std::uint32_t>(1 + rng_.below(3)));
  request.set_data_source(source);
  if (source.empty() && rng_.one_in(4)) request.set_backing_image(provide_image());
  request.set_clone_mode(mode);
  request.set_manual_flatten(request.clone_mode() == word::kLazy && rng_.one_in(2));
  volumes[name] = {std::move(contents), {}, request.clone_mode() == word::kShallow};
  const bool is_accepted = static_cast<bool>(ask([&request](const Edit& edit) -> Result<void> {
    TRY(create_volume(edit, request));
    return {};
  }));
  const auto has_ended = [](const Volume& volume) { return !is_cloning(volume); };
  await(name, "the clone's snapshot",
        [&](const Volume& it) { return has_ended(it) || it.clone.phase() == ClonePhase::INITIATED; });
  on_cut();
  const std::optional<Volume> made = await(name, "the clone", has_ended);
  const bool is_usable = made && !lacks_content(*made);
  if (is_accepted) count(source.empty() ? "create" : mode, is_usable);
  // It stays while volumes lie on it.
  if (!request.backing_image().empty() && rng_.one_in(2))
    std::ignore = ask([&request](const Edit& edit) { return delete_image(edit, request.backing_image()); });
  is_usable ? void(volumes.at(name).is_busy = false) : remove(name);
}

// It releases the source at once, which may then be deleted while the clone runs.
void Users::clone(const std::string& name) {
  static constexpr std::array kModes{word::kFullCopy, word::kLinked, word::kLazy, word::kShallow};
  KnownVolume& source = volumes.at(name);
  source.is_busy = false;
  if (!source.snapshots.empty() && rng_.one_in(2)) {
    const auto& [snapshot, contents] = rng_.pick(source.snapshots);
    return create(DataSource{name, snapshot}.text(), rng_.pick(kModes), contents);
  }
  ++source.readers;
  create(DataSource{name}.text(), kModes.at(rng_.below(3)), source.contents, [this, name] {
    if (volumes.contains(name)) --volumes.at(name).readers;
  });
}

void Users::snapshot(const std::string& name) {
  v1::CreateSnapshotRequest request;
  request.set_name(new_name("s"));
  if (!ask(on_volume(name, create_snapshot, request))) return;
  const auto state_in = [&request](const Volume& volume) {
    const Snapshot* found = find_snapshot(volume, request.name());
    return found == nullptr ? SnapshotPhase::DELETING : found->phase();
  };
  const auto ended =
      await(name, "the snapshot", [&](const Volume& it) { return state_in(it) != SnapshotPhase::PENDING; });
  const bool is_taken = ended && state_in(*ended) == SnapshotPhase::READY;
  if (is_taken) volumes.at(name).snapshots[request.name()] = volumes.at(name).contents;
  count("snapshot", is_taken);
}

void Users::delete_a_snapshot(const std::string& name) {
  auto& snapshots = volumes.at(name).snapshots;
  if (snapshots.empty()) return;
  const std::string victim = rng_.pick(snapshots).first;
  snapshots.erase(victim);
  std::ignore = ask([&](const Edit& edit) { return delete_snapshot(edit, name, victim); });
}

// A client never repeats a revert.
void Users::revert(const std::string& name) {
  KnownVolume& known = volumes.at(name);
  if (known.snapshots.empty()) return;
  const auto& [snapshot, contents] = rng_.pick(known.snapshots);
  v1::RevertRequest request;
  request.set_snapshot(snapshot);
  const bool is_accepted = static_cast<bool>(managers_.apply(on_volume(name, revert_volume, request)));
  const auto ended = await(name, "the revert", [](const Volume& it) { return !is_reverting(it); });
  const bool is_reverted = is_accepted && ended && ended->revert.phase() == RevertPhase::COMPLETED;
  if (is_reverted) known.contents.clear();
  known.contents.insert(contents.begin(), contents.end());
  count("revert", is_reverted);
}

void Users::reshape(const std::string& name) {
  v1::UpdateVolumeRequest request;
  rng_.one_in(2) ? request.set_number_of_replicas(static_cast<std::uint32_t>(1 + rng_.below(3)))
                 : request.set_size(fmt::format("{}MiB", ++names_made_));
  if (!ask(on_volume(name, update_volume, request))) return;
  const auto ended = await(name, "the expansion", [](const Volume& it) { return !is_expanding(it); });
  if (!request.size().empty()) count("expand", ended && ended->expansion.phase() != OperationPhase::FAILED);
}

void Users::flatten(const std::string& name) {
  if (!ask(on_volume(name, flatten_volume, v1::FlattenRequest{}))) return;
  const auto ended = await(name, "the flatten", [](const Volume& it) { return !is_flattening(it); });
  if (ended && ended->flatten.exists()) count("flatten", ended->flatten.phase() == OperationPhase::COMPLETED);
}

void Users::scrub(const std::string& name) {
  if (!ask(on_volume(name, scrub_volume, v1::Nothing{}))) return;
  const auto ended = await(name, "the scrub", [](const Volume& it) { return !is_scrubbing(it); });
  count("scrub", ended && ended->scrub.phase() == OperationPhase::COMPLETED);
}

// Under a front end's ticket, which stays for a while so that faults meet it.
void Users::hand_over(const std::string& name) {
  v1::AttachRequest guest;
  guest.set_type(word::kConnect);
  if (!ask(on_volume(name, attach_volume, guest))) return;
  sleep_for(world_.runtime.random_time(5s));
  v1::MoveRequest move;
  move.set_node(rng_.pick(managers_.records()->nodes.untracked()).first);
  const bool is_move = rng_.one_in(2);
  if (ask(is_move ? on_volume(name, move_volume, move)
                  : on_volume(name, restart_volume, v1::RestartRequest{}))) {
    const auto ended = await(name, "the handover", [](const Volume& it) { return !is_handing_over(it); });
    count(is_move ? "move" : "restart", ended && ended->handover.phase() == OperationPhase::COMPLETED);
  }
  write(name);
  v1::TicketRequest release;
  release.set_ticket(word::kConnect);
  std::ignore = ask(on_volume(name, detach_volume, release));
}

void Users::back_up(const std::string& name) {
  v1::CreateBackupRequest request;
  request.set_name(new_name("b"));
  if (!ask([&](const Edit& edit) -> Result<void> {
        TRY(create_backup(edit, name, request));
        return {};
      }))
    return;
  await_records("the backup " + request.name(), [&](const Records& records) {
    const Backup& backup = *records.backup_named(name, request.name());
    if (is_unfinished(backup)) return false;
    if (backup.phase() == BackupPhase::COMPLETED) backups[text_of(backup)] = volumes.at(name).contents;
    count("backup", backup.phase() == BackupPhase::COMPLETED);
    return true;
  });
}

void Users::recover(const std::string& name, const DataSource& backup) {
  const std::set<Content> contents = backups.at(backup.text());
  detach(name);
  v1::RecoverRequest request;
  request.set_lazy(rng_.one_in(2));
  const std::string earlier_id = managers_.records()->volume_named(name)->id;
  std::ignore =
      managers_.apply([&](const Edit& edit) { return recover_volume(edit, name, backup.backup, request); });
  const auto ended = await(name, "the recovery", [](const Volume& it) { return !is_recovering(it); });
  const bool is_recovered = ended && ended->id != earlier_id;
  if (is_recovered) volumes.at(name) = {contents};
  count("recover", is_recovered);
}

void Users::verify_backup(const DataSource& backup) {
  if (!verifying_.insert(backup.text()).second) return;
  if (rng_.one_in(2)) world_.damaged_backups.insert(backup.text());
  if (ask([&](const Edit& edit) { return request_verification(edit, backup.volume, backup.backup); })) {
    await_records("the verification of " + backup.text(), [&](const Records& records) {
      const Backup* found = records.backup_named(backup.volume, backup.backup);
      if (found == nullptr || found->phase() == BackupPhase::DELETING) return true;
      if (is_verifying(*found)) return false;
      const bool is_whole = found->verification.phase() == VerificationPhase::COMPLETED;
      world_.findings.require(!is_whole || !world_.damaged_backups.contains(backup.text()),
                              "a verified backup is whole");
      count("verification", is_whole);
      return true;
    });
  }
  verifying_.erase(backup.text());
}

void Users::use_backup(const std::string& name) {
  if (backups.empty()) return back_up(name);
  const DataSource backup = parse_data_source(rng_.pick(backups).first).take();
  if (rng_.one_in(4)) return verify_backup(backup);
  if (backup.volume == name) return recover(name, backup);
  if (rng_.one_in(2))
    return create(backup.text(), rng_.one_in(2) ? word::kLazy : word::kFullCopy, backups.at(backup.text()));
  backups.erase(backup.text());
  std::ignore = ask([&](const Edit& edit) { return delete_backup(edit, backup.volume, backup.backup); });
}

void Users::remove(const std::string& name) {
  volumes.erase(name);
  std::ignore = ask([&name](const Edit& edit) { return delete_volume(edit, name, false); });
}

void Users::act() {
  struct Operation {
    void (Users::*run)(const std::string&);
    bool changes_content = false;
  };
  static constexpr std::array<Operation, 21> kOperations{{{&Users::write, true},
                                                          {&Users::write, true},
                                                          {&Users::write, true},
                                                          {&Users::detach},
                                                          {&Users::detach},
                                                          {&Users::snapshot},
                                                          {&Users::snapshot},
                                                          {&Users::delete_a_snapshot},
                                                          {&Users::revert, true},
                                                          {&Users::clone},
                                                          {&Users::clone},
                                                          {&Users::clone},
                                                          {&Users::reshape},
                                                          {&Users::flatten},
                                                          {&Users::scrub},
                                                          {&Users::hand_over, true},
                                                          {&Users::hand_over, true},
                                                          {&Users::back_up},
                                                          {&Users::use_backup, true},
                                                          {&Users::use_backup, true},
                                                          {&Users::remove}}};
  if (volumes.size() < 2 && !rng_.one_in(3)) return create();
  if (volumes.empty()) return;
  auto& [picked, known] = rng_.pick(volumes);
  const std::string name = picked;
  const Operation operation =
      volumes.size() > kMaxVolumes ? Operation{&Users::remove} : rng_.pick(kOperations);
  if (known.is_busy || (operation.changes_content && known.readers > 0)) return;
  known.is_busy = true;
  (this->*operation.run)(name);
  if (operation.run != &Users::clone && volumes.contains(name)) volumes.at(name).is_busy = false;
}

void Users::delete_everything() {
  const ClusterState::View records = managers_.records();
  for (const auto& [id, volume] : records->volumes) remove(volume->name());
  for (const auto& entry : records->images)
    std::ignore = ask([&](const Edit& edit) { return delete_image(edit, entry.second->name()); });
  for (const auto& entry : records->backups)
    std::ignore = ask([&](const Edit& edit) {
      return delete_backup(edit, entry.second->spec.volume(), entry.second->name());
    });
}

}  // namespace drover
