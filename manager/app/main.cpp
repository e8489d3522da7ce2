#include "engine/process/subprocess.h"
#include "manager/app/commands.h"

int main(int argc, char** argv) {
  drover::add_system_folders_to_path();
  drover::Program program{"drover",
                          "Runs a Drover cluster, and manages its volumes, snapshots, clones and backups."};
  const drover::Command root = program.root();
  root.examples({"drover up --data-dir data &", "drover volume create db --size 10GiB",
                 "drover volume attach db", "drover volume clone db db-copy --wait"});
  const drover::Session session{root};
  drover::declare_daemon_commands(root, session);
  drover::declare_volume_commands(root, session);
  drover::declare_snapshot_commands(root, session);
  drover::declare_backup_commands(root, session);
  drover::declare_image_commands(root, session);
  drover::declare_cluster_commands(root, session);
  drover::declare_setup_commands(root);
  drover::declare_store_commands(root, session);
  drover::declare_doctor(root, session);
  drover::declare_device_helpers(root, session);
  return program.run(argc, argv);
}
