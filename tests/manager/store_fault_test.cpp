// The real reconcilers, agent and engine processes, on a store that fails.

#include "manager/api/edits.h"
#include "manager/node/node_service.h"
#include "manager/runner/reconciler.h"
#include "manager/store/sqlite_store.h"
#include "tests/manager/failing_store.h"
#include "tests/support/expect.h"
#include "tests/support/scratch_folder.h"

namespace drover {
namespace {

class StoreFault : public testing::TestWithParam<bool> {
 protected:
  StoreFault() {
    v1::RegisterNodeRequest node;
    node.set_name("node");
    node.set_address(HostPort{"127.0.0.1", server->port()}.text());
    node.set_disk_id(agent->disk_id());
    ask([&node](const Edit& edit) { return register_node(edit, node); });
  }
  ~StoreFault() override {
    reconciler.reset();
    server.reset();
    agent->instances().stop_all(false);
  }

  // As a client does, it asks again after an error.
  void ask(const std::function<Result<void>(const Edit&)>& request) {
    const auto edit = [&](const Records& records, Changes& changes) {
      return request({World{records, *reconciler->node_views(), WallClock::now()}, changes});
    };
    if (!state->update(edit)) must(state->update(edit));
  }

  void create(const std::string& name, const std::string& source) {
    v1::CreateVolumeRequest request;
    request.set_name(name);
    request.set_size("1MiB");
    request.set_number_of_replicas(1);
    request.set_data_source(source);
    ask([&request](const Edit& edit) -> Result<void> {
      TRY(create_volume(edit, request));
      return {};
    });
  }

  void await(const std::function<bool(const Records&)>& condition) {
    const Clock::time_point deadline = Clock::now() + std::chrono::minutes{2};
    for (auto view = state->view(); !condition(*view); view = state->await_change(*view, deadline, {})) {
      if (Clock::now() > deadline) throw std::runtime_error{"timed out"};
    }
  }

  ScratchFolder folder;
  std::unique_ptr<NodeAgent> agent = must(
      NodeAgent::open({.name = "node", .data_directory = folder / "node", .engine_program = DROVER_ENGINE}));
  std::unique_ptr<RpcServer> server = must(serve_node({"127.0.0.1", 0}, *agent));
  FailingStore store{must(open_sqlite_store(folder / "store.db")), GetParam()};
  std::unique_ptr<ClusterState> state = must(ClusterState::open(store));
  std::unique_ptr<Reconciler> reconciler = std::make_unique<Reconciler>(*state);
};

INSTANTIATE_TEST_SUITE_P(BeforeOrAfterTheWrite, StoreFault, testing::Bool());

TEST_P(StoreFault, AtEachWriteOfACloneLeavesOneSnapshotDuringItAndNoneAfter) {
  create("src", "");
  int write = 0;
  for (bool has_struck = true; has_struck; ++write) {
    SCOPED_TRACE(write);
    store.writes_before_fault = write;
    create("copy", "vol://src");
    await([](const Records& records) {
      const Volume& source = *records.volume_named("src");
      const Volume& copy = *records.volume_named("copy");
      if (lacks_content(copy)) {
        EXPECT_EQ(source.snapshots.size(), 1);
      }
      return !is_cloning(copy) && source.snapshots.empty() && source.phase() == VolumePhase::DETACHED;
    });
    EXPECT_EQ(state->view()->volume_named("copy")->clone.phase(), ClonePhase::COMPLETED);
    EXPECT_EQ(state->view()->volume_named("copy")->clone.status.attempt_count(), 1);
    ask([](const Edit& edit) { return delete_volume(edit, "copy", false); });
    await([](const Records& records) { return records.volumes.size() == 1; });
    has_struck = store.writes_before_fault < 0;

    const v1::NodeReport left = must(agent->reporter().report());
    EXPECT_EQ(left.processes_size(), 0);
    ASSERT_EQ(left.replicas_size(), 1);
    // The head, and the removed snapshot beneath it.
    const std::vector<std::string> files = must(real_file_system().list(left.replicas().begin()->second));
    EXPECT_EQ(std::ranges::count_if(files, [](const std::string& name) { return name.ends_with(".img"); }),
              2);
  }
  EXPECT_GT(write, 15);
}

}  // namespace
}  // namespace drover
