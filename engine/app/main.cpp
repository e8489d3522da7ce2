#include "engine/app/commands.h"

int main(int argc, char** argv) {
  drover::Program program{"drover-engine",
                          "Runs a Drover volume's replicas and controller, and tells them what to do."};
  const drover::Command root = program.root();
  root.examples({"drover-engine import disk.img vol-dir",
                 "drover-engine replica vol-dir --listen 127.0.0.1:9510 &",
                 "drover-engine controller vol --listen 127.0.0.1:9501 --replica tcp://127.0.0.1:9510 --nbd "
                 "127.0.0.1:10809 &",
                 "drover-engine --url 127.0.0.1:9501 snapshot create monday"});
  const drover::Remote remote{root};
  drover::declare_daemon_commands(root);
  drover::declare_instance_commands(root);
  drover::declare_image_commands(root);
  drover::declare_snapshot_commands(root, remote);
  drover::declare_replica_commands(root, remote);
  drover::declare_volume_commands(root, remote);
  drover::declare_flatten_commands(root, remote);
  return program.run(argc, argv);
}
