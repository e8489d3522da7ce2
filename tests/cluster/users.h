#pragma once

#include "manager/messages/names.h"
#include "tests/cluster/managers.h"
#include "tests/cluster/model_controller.h"

namespace drover {

// What the users know of a volume.
struct KnownVolume {
  // More than one after an operation whose outcome they could not learn.
  std::set<Content> contents{0};
  std::map<std::string, std::set<Content>> snapshots;
  bool is_shallow = false;
  bool is_busy = true;
  // The clones and backups that have yet to take their snapshot of it. It may be deleted, but not changed.
  int readers = 0;
};

// Makes requests of every kind, waits for their ends as a client does, and checks what a guest reads. Any
// number of tasks may act at once.
class Users {
 public:
  Users(ModelWorld& world, Managers& managers) : world_{world}, managers_{managers} {}

  void act();
  // Attaches it, and reads. False if the volume says that it is faulted or gone.
  bool verify(const std::string& name);
  void delete_everything();

  using Request = std::function<Result<void>(const Edit&)>;
  // Repeats it until a manager has answered.
  Result<void> ask(const Request& request);
  // Gives the volume once `is_done` holds, or nothing once it is gone. It is a violation if neither comes to
  // be.
  std::optional<Volume> await(const std::string& name, const char* what,
                              const std::function<bool(const Volume&)>& is_done);
  void await_records(const std::string& what, const std::function<bool(const Records&)>& is_done);

  std::map<std::string, KnownVolume> volumes;
  std::map<std::string, std::set<Content>> backups;  // By bk://VOLUME/NAME.

 private:
  template <class Message>
  using VolumeRequest = Result<void> (*)(const World&, const VolumeEdit&, const Message&);
  template <class Message>
  static Request on_volume(const std::string& name, VolumeRequest<Message> edit, Message message);
  std::string new_name(const char* prefix) { return fmt::format("{}{}", prefix, ++names_made_); }
  ModelController* controller_of(const Volume& volume) const;
  void count(const char* operation, bool has_succeeded);

  void create(
      const std::string& source = "", const char* mode = "", std::set<Content> contents = {0},
      const std::function<void()>& on_cut = [] {});
  void clone(const std::string& name);
  void write(const std::string& name);
  void detach(const std::string& name);
  void snapshot(const std::string& name);
  void delete_a_snapshot(const std::string& name);
  void revert(const std::string& name);
  void reshape(const std::string& name);
  void flatten(const std::string& name);
  void scrub(const std::string& name);
  void hand_over(const std::string& name);
  void back_up(const std::string& name);
  void use_backup(const std::string& name);
  void verify_backup(const DataSource& backup);
  // Gives the name of one that is ready, or nothing.
  std::string provide_image();
  void recover(const std::string& name, const DataSource& backup);
  void remove(const std::string& name);

  ModelWorld& world_;
  Managers& managers_;
  Rng& rng_ = world_.runtime.rng();
  std::set<std::string> verifying_;
  std::uint64_t names_made_ = 0;
  Content writes_made_ = 0;
};

}  // namespace drover
