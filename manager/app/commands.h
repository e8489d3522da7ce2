#pragma once

#include "manager/client/waits.h"
#include "sparse/cli/command.h"
#include "sparse/cli/progress_bar.h"

namespace drover {

struct AgentOptions;

// The flags that every command takes: which manager to talk to, and how to print.
class Session {
 public:
  explicit Session(const Command& root);

  Result<ManagerClient> client(const std::stop_token& stop) const;
  Action action(std::function<Result<void>(const ManagerClient&)> call) const;

  bool prints_json() const { return flags_->json; }
  // As JSON, or else the text.
  void print(const Message& message, const std::string& text) const;
  template <class List>
  void print_list(const List& list, const std::string& text) const {
    std::vector<const Message*> items;
    for (const Message& item : list.items()) items.push_back(&item);
    print_all(items, text);
  }

 private:
  struct Flags {
    std::string managers;
    bool json = false;
  };

  void print_all(const std::vector<const Message*>& items, const std::string& text) const;

  std::shared_ptr<Flags> flags_ = std::make_shared<Flags>();
};

// Each adds its commands under `root`.
void declare_daemon_commands(const Command& root, const Session& session);
void declare_setup_commands(const Command& root);
void declare_store_commands(const Command& root, const Session& session);
void declare_doctor(const Command& root, const Session& session);
void declare_volume_commands(const Command& root, const Session& session);
void declare_transfer_commands(const Command& volume, const Session& session);
void declare_front_end_commands(const Command& volume, const Session& session);
void declare_handover_commands(const Command& volume, const Session& session);
void declare_device_helpers(const Command& root, const Session& session);
void declare_adopt_command(const Command& volume, const Session& session);
void declare_snapshot_commands(const Command& root, const Session& session);
void declare_backup_commands(const Command& root, const Session& session);
void declare_image_commands(const Command& root, const Session& session);
void declare_cluster_commands(const Command& root, const Session& session);

// A positional or optional argument that names a record.
Argument add_name(const Command& command, const std::string& name, std::string& target,
                  const std::string& help);
void add_wait_flag(const Command& command, bool& target);
void add_port_range(const Command& command, AgentOptions& target);
void add_labels(const Command& command, google::protobuf::Map<std::string, std::string>& target);
// Sets a request's field from a whole number, whose range the manager checks.
Argument add_number(const Command& command, const std::string& name, std::function<void(std::uint32_t)> store,
                    const std::string& help);

// Shows a clone's progress, and what the volume waits for.
VolumeObserver wait_display();
// Waits on a volume, with that display.
VolumeWaits waits_on(const ManagerClient& manager, const v1::Volume& volume);

}  // namespace drover
