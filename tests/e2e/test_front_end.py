"""`volume connect` across failovers, moves, restarts, drains and upgrades."""

import os
import shutil
import signal
from pathlib import Path

import nbd
import pytest

from clusters import Cluster, connected, engine_processes, kill
from guests import Connection, steady_writer
from images import KIB, MIB, assert_same, noise
from processes import BIN, run, wait_until

CONTENT = noise(4 * MIB)


def connect_new(cluster, *flags):
    cluster.make("db", CONTENT)
    cluster.cli("volume", "detach", "db")
    return Connection(cluster, "db", *flags)


def controller(cluster):
    return cluster.await_volume("db", lambda it: it["endpoint"])["engine"]


def other_node(cluster):
    return min(set(cluster.agents) - {controller(cluster)["node"]})


def rebuilds(cluster):
    return [each for each in cluster.json("volume", "events", "db") if "rebuild" in each.values()]


def assert_replicas_hold(cluster, connection, content):
    cluster.await_modes("db", "RW", "RW", "RW")
    connection.process.stop()
    for own in cluster.replica_contents("db"):
        assert_same(own, content)


@pytest.mark.parametrize("victims", ["controller", "every data plane", "node"])
def test_a_guest_outlives_its_controller(nodes, victims):
    connection = connect_new(nodes)
    with steady_writer(connection.uri) as writer:
        for _ in range(2):
            old = controller(nodes)
            if victims == "node":
                nodes.power_off(old["node"])
            else:
                kill(*([old["pid"]] if victims == "controller" else engine_processes(nodes.folder)))
            writer.await_progress()
            assert controller(nodes)["name"] != old["name"]
            if victims == "node":
                nodes.start_agent(old["node"])
            nodes.await_modes("db", "RW", "RW", "RW")
    assert "replayed" in connection.process.output()
    assert_replicas_hold(nodes, connection, writer.content)


def test_a_controller_that_wakes_up_writes_nothing(nodes):
    connection = connect_new(nodes)
    nodes.cli("volume", "move", "db", "--node", nodes.add_node())
    old = nodes.volume("db")
    paused = nodes.agents["node-4"].pid, old["engine"]["pid"]  # An agent wakes its data plane.
    with connected(old["endpoint"]) as stale, steady_writer(connection.uri) as writer:
        for pid in paused:
            kill(pid, how=signal.SIGSTOP)
            wait_until(lambda: all("(stopped)" in each.read_text()
                                   for each in Path(f"/proc/{pid}").glob("task/*/status")))
        late = stale.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"late" * KIB)), 0)
        writer.await_progress()
        kill(*paused, how=signal.SIGCONT)
        with pytest.raises(nbd.Error):
            while not stale.aio_command_completed(late):
                stale.poll(-1)
    assert_replicas_hold(nodes, connection, writer.content)


def test_moves_and_restarts_need_no_resync(nodes):
    connection = connect_new(nodes)
    before = rebuilds(nodes)
    with steady_writer(connection.uri) as writer:
        for _ in range(3):
            node = other_node(nodes)
            nodes.cli("volume", "move", "db", "--node", node)
            old = controller(nodes)
            assert old["node"] == node
            writer.await_progress()
            nodes.cli("volume", "restart", "db")
            volume = nodes.volume("db")
            assert volume["engine"]["node"] == node and volume["engine"]["name"] != old["name"]
            assert [each["mode"] for each in volume["replicas"]] == ["RW"] * 3
    assert rebuilds(nodes) == before
    assert_replicas_hold(nodes, connection, writer.content)


def test_a_move_spares_a_client_without_a_front_end_and_names_each_obstacle(nodes):
    nodes.cli("volume", "create", "db", "--size", "4M", "--wait")
    nodes.await_rest("db")
    nodes.refuses("is not attached", "volume", "move", "db", "--node", "node-1")
    with connected(nodes.attach("db")) as direct:
        node = other_node(nodes)
        nodes.await_volume("db", lambda it: it["engine"]["connections"])
        nodes.refuses("nowhere", "volume", "move", "db", "--node", "nowhere")
        nodes.refuses("without a front end", "volume", "move", "db", "--node", node)
        nodes.refuses("without a front end", "volume", "restart", "db")
        direct.pwrite(CONTENT, 0)
        nodes.cli("volume", "move", "db", "--node", node, "--force")
    assert controller(nodes)["node"] == node
    assert_same(nodes.content("db"), CONTENT)


def test_a_node_is_retired_under_a_guest(nodes):
    connection = connect_new(nodes)
    leaving = controller(nodes)["node"]
    nodes.add_node()
    with steady_writer(connection.uri):
        nodes.cli("node", "drain", leaving, "--wait")
        volume = nodes.volume("db")
        assert leaving not in [each["node"] for each in (volume["engine"], *volume["replicas"])]
        nodes.power_off(leaving)
        wait_until(lambda: nodes.rest("DELETE", f"/v1/nodes/{leaving}")[0] == 200)


def test_a_drain_is_not_done_until_a_client_without_a_front_end_has_left(nodes):
    nodes.make("db", CONTENT)
    with connected(nodes.attach("db")) as direct:
        leaving = controller(nodes)["node"]
        nodes.add_node()
        nodes.refuses("without a front end", "node", "drain", leaving, "--wait")
        assert_same(direct.pread(len(CONTENT), 0), CONTENT)
    nodes.cli("node", "drain", leaving, "--wait")
    assert controller(nodes)["node"] != leaving
    assert_same(nodes.content("db"), CONTENT)


def test_a_node_with_only_a_controller_is_not_deleted(nodes):
    nodes.make("db", CONTENT)
    spare = nodes.attach_apart("db")["engine"]["node"]
    nodes.agents[spare].stop()
    wait_until(lambda: "the controller of db still runs" in str(nodes.rest("DELETE", f"/v1/nodes/{spare}")[1]))
    assert_same(nodes.content("db"), CONTENT)


def test_an_upgrade_interrupts_nobody(processes):
    def install():
        for name in "drover", "drover-engine":
            shutil.copy(BIN / name, "draft")
            os.rename("draft", f"installed/{name}")

    os.mkdir("installed")
    install()
    cluster = Cluster(processes)
    cluster.daemon = Path("installed/drover").absolute()
    try:
        connection = connect_new(cluster.start_separately())
        before = rebuilds(cluster)
        with steady_writer(connection.uri):
            install()
            cluster.manager.stop()
            cluster.start_manager()
            for name, agent in list(cluster.agents.items()):
                agent.stop()
                cluster.start_agent(name)
            assert cluster.cli("volume", "restart", "--all") == "restarted 1 volume"
            volume = cluster.volume("db")
            programs = {os.readlink(f"/proc/{each['pid']}/exe") for each in (volume["engine"], *volume["replicas"])}
            assert programs == {str(Path("installed/drover-engine").absolute())}
        assert rebuilds(cluster) == before
    finally:
        cluster.end()


def test_a_guest_waits_for_the_manager(nodes):
    connection = connect_new(nodes)
    with steady_writer(connection.uri) as writer:
        pid = controller(nodes)["pid"]
        nodes.manager.crash()
        writer.await_progress()
        kill(pid)
        wait_until(lambda: "connect to" in connection.process.output())
        nodes.start_manager()
    assert_replicas_hold(nodes, connection, writer.content)


def test_requests_fail_after_the_timeout_and_nothing_acknowledged_is_lost(nodes):
    connection = connect_new(nodes, "--failover-timeout", 2)

    def read():
        try:
            return client.pread(4, 0)
        except nbd.Error as error:
            assert error.errno == "EIO"

    with connected(connection.uri) as client:
        client.pwrite(b"kept", 0)
        nodes.manager.crash()
        kill(*engine_processes(nodes.folder))
        assert read() is None
        assert "no controller has served the volume for 2 s" in connection.process.output()
        nodes.start_manager()
        assert wait_until(read) == b"kept"


def test_an_expansion_and_a_snapshot_pass_under_a_guest(cluster):
    connection = connect_new(cluster)
    with steady_writer(connection.uri):
        cluster.cli("snapshot", "create", "db", "s")
        cluster.cli("volume", "expand", "db", "--size", "8M")

        def size():
            with connected(connection.uri) as second:
                return second.get_size()
        wait_until(lambda: size() == 8 * MIB)


def test_two_front_ends_see_each_others_writes_across_a_failover(nodes):
    first, second = connect_new(nodes), Connection(nodes, "db")
    with connected(first.uri) as one:
        one.pwrite(b"first", 0)
        with connected(second.uri) as other:
            assert other.pread(5, 0) == b"first"
            other.pwrite(b"other", 0)
            kill(*engine_processes(nodes.folder))
            assert one.pread(5, 0) == other.pread(5, 0) == b"other"


def test_a_read_only_connection_refuses_writes(cluster):
    connection = connect_new(cluster, "--read-only")
    with connected(connection.uri) as client:
        client.set_strict_mode(0)
        assert client.is_read_only()
        with pytest.raises(nbd.Error):
            client.pwrite(b"no", 0)
        assert_same(client.pread(len(CONTENT), 0), CONTENT)


@pytest.mark.parametrize("verb, words", [("delete", "has been deleted"), ("detach", "has been detached")])
def test_a_connection_ends_with_its_volume_or_its_ticket(cluster, verb, words):
    connection = connect_new(cluster)
    cluster.cli("volume", verb, "db", "--force")
    connection.process.ends_with(1, words)
    assert not connection.socket.exists()


@pytest.mark.parametrize("has_rival", [False, True])
def test_a_lapsed_ticket_is_taken_again_unless_another_writer_has_come(cluster, has_rival):
    connection = connect_new(cluster)
    kill(connection.process.pid, how=signal.SIGSTOP)
    cluster.await_rest("db")
    if has_rival:
        cluster.write("db", 0, b"rival")
        cluster.cli("volume", "detach", "db")
    kill(connection.process.pid, how=signal.SIGCONT)
    if has_rival:
        connection.process.ends_with(1, "has been detached")
    else:
        with connected(connection.uri) as client:
            assert client.pread(5, 0) == CONTENT[:5]


def test_a_revert_is_refused_under_a_guest_that_is_between_controllers(nodes):
    connection = connect_new(nodes)
    nodes.cli("snapshot", "create", "db", "s")
    with steady_writer(connection.uri):
        kill(connection.process.pid, how=signal.SIGSTOP)
        nodes.cli("volume", "move", "db", "--node", other_node(nodes))
        revert = nodes.processes.start(*nodes.command("snapshot", "revert", "db", "s"))
        nodes.await_volume("db", lambda it: it.get("revert"))
        kill(connection.process.pid, how=signal.SIGCONT)
        revert.ends_with(1, "in use")


@pytest.mark.parametrize("signals", [[signal.SIGHUP], [signal.SIGINT, signal.SIGTERM]])
def test_a_closed_terminal_or_a_signal_that_comes_twice_stops_it_cleanly(cluster, signals):
    cluster.make("db", CONTENT)
    connection = Connection(cluster, "db", wrapper=("env", "--default-signal"))
    for each in signal.SIGSTOP, *signals, signal.SIGCONT:
        kill(connection.process.pid, how=each)
    connection.process.ends_with(0)
    assert "connect" not in [each["type"] for each in cluster.volume("db")["tickets"]]


def test_connect_replaces_neither_a_file_nor_a_socket_in_use(cluster):
    connection = connect_new(cluster)
    Path("file").write_text("kept")
    cluster.refuses("it exists, and is not a socket", "volume", "connect", "db", "--socket", "file")
    cluster.refuses("already in use", "volume", "connect", "db", "--socket", connection.socket)
    assert Path("file").read_text() == "kept"
    with connected(connection.uri) as client:
        assert_same(client.pread(len(CONTENT), 0), CONTENT)


def test_connect_needs_no_root_and_only_its_user_may_use_the_socket(cluster):
    if os.geteuid() != 0:
        pytest.skip("becoming another user needs root")
    cluster.make("db", CONTENT)
    connection = Connection(cluster, "db", wrapper=("setpriv", "--reuid=nobody", "--inh-caps=+dac_read_search",
                                                    "--ambient-caps=+dac_read_search"))
    assert (connection.socket.owner(), connection.socket.stat().st_mode & 0o077) == ("nobody", 0)
    run("nbdcopy", connection.uri, "copy.img")
    assert_same(Path("copy.img").read_bytes(), CONTENT)


def test_a_volume_of_the_first_release_is_restarted_under_its_front_end(processes, release_1):
    cluster = Cluster(processes)
    cluster.daemon = cluster.client = release_1 / "drover"
    try:
        cluster.start_separately().make("db", CONTENT)
        cluster.daemon = cluster.client = BIN / "drover"
        cluster.manager.stop()
        cluster.start_manager()
        for name, agent in list(cluster.agents.items()):
            agent.stop()
            cluster.agent_commands[name] = (cluster.daemon, *cluster.agent_commands[name][1:])
            cluster.start_agent(name)
        connection = Connection(cluster, "db")
        with steady_writer(connection.uri) as writer:
            cluster.cli("volume", "restart", "--all", "--force")
        assert_replicas_hold(cluster, connection, writer.content)
    finally:
        cluster.end()
