"""Managers, agents, replicas and whole nodes that die."""

import contextlib
import itertools
import shutil
import signal
import threading
from pathlib import Path

import pytest

from clusters import DROVER, Cluster, connected, engine_processes, kill, spare_port
from images import MIB, assert_same, noise, sha256
from processes import HOST, ISOLATED, refused, wait_until

CONTENT = noise(2 * MIB)


@contextlib.contextmanager
def constant_io(uri):
    """Yields a function that waits for one more round of I/O on one connection."""
    rounds, ending = [], threading.Event()

    def work():
        with connected(uri) as client:
            while not ending.wait(0.01):
                block = noise(4096, len(rounds))
                client.pwrite(block, 0)
                client.flush()
                rounds.append(client.pread(4096, 0) == block)

    def goes_on():
        before = len(rounds)
        wait_until(lambda: len(rounds) > before + 1 or not worker.is_alive())
        assert worker.is_alive() and all(rounds)

    worker = threading.Thread(target=work)
    worker.start()
    try:
        goes_on()
        yield goes_on
        goes_on()
    finally:
        ending.set()
        worker.join()


@pytest.fixture
def nodes_in_memory(processes, mount):
    """On a disk that stalls, a restart may take so long that the node is rightly given up."""
    if ISOLATED:
        mount("cluster", "tmpfs")
    started = Cluster(processes).start_separately()
    yield started
    started.end()


@pytest.mark.parametrize("victim", ["manager", "agent"])
def test_a_kill_at_each_step_of_a_clone_costs_nothing(nodes_in_memory, victim):
    nodes = nodes_in_memory
    nodes.make("src", CONTENT, "--replicas", 2)
    nodes.cli("volume", "detach", "src")
    nodes.make("busy", CONTENT)
    with constant_io(nodes.attach("busy")) as io_goes_on:
        files = nodes.files()
        for step in itertools.count(1):
            logged = nodes.manager.output().count("\n")
            assert nodes.rest("POST", "/v1/volumes", {"name": "copy", "dataSource": "vol://src"})[0] == 201

            def is_done():
                return all((it["state"], it["robustness"]) == ("detached", "healthy")
                           for it in map(nodes.volume, ("src", "copy")))

            wait_until(lambda: nodes.manager.output().count("\n") >= logged + step or is_done(), pause=0.001)
            was_done = is_done()
            if victim == "manager":
                nodes.manager.crash()
                io_goes_on()
                nodes.start_manager()
            else:
                name = (nodes.volume("copy")["replicas"] or [{"node": "node-1"}])[0]["node"]
                nodes.agents[name].crash()
                io_goes_on()
                nodes.start_agent(name)
            assert nodes.await_clone("copy", "completed")["cloneStatus"]["attemptCount"] == 1
            assert [sha256(each) for each in nodes.replica_contents("copy")] == [sha256(CONTENT)] * 2
            directory = Path(nodes.await_rest("src")["replicas"][0]["directory"])
            assert nodes.snapshots("src") == [] and len(list(directory.glob("volume-snap-*.img"))) == 1
            nodes.cli("volume", "delete", "copy", "--wait")
            assert nodes.files() == files
            if was_done:
                break
    assert step > 15


def test_a_clone_in_mid_copy_outlasts_the_manager_and_every_agent(nodes_in_memory, pause):
    nodes, content = nodes_in_memory, noise(6 * MIB)
    nodes.make("src", content)
    pause.at(2 * MIB)
    nodes.cli("volume", "clone", "src", "copy")
    nodes.await_copying("copy")
    for name in nodes.agents:
        nodes.agents[name].crash()
        nodes.start_agent(name)
    nodes.manager.crash()
    nodes.start_manager()
    pause.at(4 * MIB)
    nodes.await_volume("copy", lambda it: it["cloneStatus"]["progress"] == 66)
    pause.release()
    assert nodes.await_clone("copy", "completed")["cloneStatus"]["attemptCount"] == 1
    assert_same(nodes.content("copy"), content)


def test_a_restarted_agent_adopts_its_processes_and_still_watches_them(nodes):
    nodes.make("vol", CONTENT)
    before = engine_processes(nodes.folder)
    for name in nodes.agents:
        nodes.agents[name].stop()
        nodes.start_agent(name)
    assert engine_processes(nodes.folder) == before
    victim = nodes.volume("vol")["replicas"][0]
    kill(victim["pid"])
    back = nodes.await_volume("vol", lambda it: it["replicas"][0]["pid"] not in (0, victim["pid"])
                              and it["robustness"] == "healthy")
    assert back["replicas"][0]["name"] == victim["name"]


def test_a_volume_serves_on_through_agents_that_stay_down(nodes):
    nodes.make("vol", CONTENT)
    before = nodes.volume("vol")
    with constant_io(before["endpoint"]):
        for agent in nodes.agents.values():
            agent.crash()
        wait_until(lambda: nodes.manager.output().count("is down") == 3)
        nodes.cli("snapshot", "create", "vol", "snap")
    after = nodes.volume("vol")
    assert (after["engine"]["name"], after["robustness"]) == (before["engine"]["name"], "healthy")


def replica_nodes(volume):
    return sorted(each["node"] for each in volume["replicas"])


def away_from_engine(volume):
    return [each["node"] for each in volume["replicas"] if each["node"] != volume["engine"]["node"]]


def test_a_node_that_returns_within_the_grace_period_catches_up_and_later_is_replaced(nodes):
    nodes.make("vol", CONTENT)
    before = nodes.volume("vol")
    spare, victim = nodes.add_node(), away_from_engine(before)[0]
    nodes.power_off(victim)
    nodes.write("vol", MIB, b"meanwhile")
    assert nodes.await_modes("vol", "RW", "RW", "ERR")["robustness"] == "degraded"
    nodes.start_agent(victim)
    assert replica_nodes(nodes.await_modes("vol", "RW", "RW", "RW")) == replica_nodes(before)

    nodes.cli("setting", "set", "replica-grace-seconds", 1)
    nodes.power_off(victim)
    nodes.await_volume("vol", lambda it: spare in replica_nodes(it) and victim not in replica_nodes(it))
    assert list((nodes.folder / victim).glob("replicas/*"))
    nodes.start_agent(victim)
    wait_until(lambda: not list((nodes.folder / victim).glob("replicas/*")))
    expected = CONTENT[:MIB] + b"meanwhile" + CONTENT[MIB + 9:]
    assert [sha256(each) for each in nodes.replica_contents("vol")] == [sha256(expected)] * 3


def test_two_nodes_of_three_may_die_at_once_under_a_client(nodes):
    nodes.make("vol", CONTENT)
    before = nodes.attach_apart("vol")
    with connected(before["endpoint"]) as client:
        nodes.manager.send_signal(signal.SIGSTOP)
        victims = away_from_engine(before)[:2]
        for name in victims:
            nodes.agents[name].crash()
        pids = [pid for name in victims for pid in engine_processes(nodes.folder / name)]
        kill(*pids, how=signal.SIGSTOP)
        kill(*pids)
        nodes.manager.send_signal(signal.SIGCONT)
        nodes.await_modes("vol", "RW", "ERR", "ERR")
        client.pwrite(b"alone", 0)
        client.flush()

    # The other two are a majority of what they remember, and must not win: neither under this controller,
    survivor = next(each for each in before["replicas"] if each["node"] not in victims)
    nodes.agents[survivor["node"]].crash()
    kill(survivor["pid"])
    for name in victims:
        nodes.start_agent(name)
    nodes.await_volume("vol", lambda it: "all reachable replicas are stale" in it["reason"])
    # nor under the next.
    nodes.power_off(survivor["node"], before["engine"]["node"])
    nodes.start_agent(before["engine"]["node"])
    faulted = nodes.await_volume("vol", lambda it: it["robustness"] == "faulted" and "salvage" in it["reason"])
    assert faulted["endpoint"] == ""
    nodes.start_agent(survivor["node"])
    nodes.await_modes("vol", "RW", "RW", "RW")
    assert [each[:5] for each in nodes.replica_contents("vol")] == [b"alone"] * 3


def test_a_volume_whose_processes_all_died_comes_back_from_the_freshest_replica(nodes):
    nodes.make("vol", CONTENT)
    volume = nodes.attach_apart("vol")
    nodes.manager.crash()
    with connected(volume["endpoint"]) as client:
        for number, replica in enumerate(volume["replicas"]):
            client.pwrite(b"version %d" % number, 0)
            client.flush()
            kill(replica["pid"])
    kill(volume["engine"]["pid"])
    nodes.start_manager()
    nodes.await_volume("vol", lambda it: it["endpoint"] and it["engine"]["name"] != volume["engine"]["name"])
    assert nodes.attach("vol") == volume["endpoint"]
    assert [each[:9] for each in nodes.replica_contents("vol")] == [b"version 2"] * 3


def test_a_stale_replica_serves_only_after_a_salvage(nodes):
    nodes.make("vol", CONTENT, "--replicas", 2)
    volume = nodes.volume("vol")
    stale, fresh = away_from_engine(volume)[0], volume["engine"]["node"]
    nodes.power_off(stale)
    nodes.write("vol", 0, b"lost")
    nodes.await_modes("vol", "RW", "ERR")
    nodes.power_off(fresh)
    nodes.await_volume("vol", lambda it: it["reason"].count(": its node is down") == 2)
    nodes.refuses("bring one back first", "volume", "salvage", "vol")
    nodes.start_agent(stale)
    nodes.await_volume("vol", lambda it: it["robustness"] == "faulted" and "drover volume salvage" in it["reason"])
    nodes.cli("volume", "salvage", "vol")
    assert_same(nodes.content("vol"), CONTENT)
    nodes.start_agent(fresh)
    assert [sha256(each) for each in nodes.replica_contents("vol")] == [sha256(CONTENT)] * 2


def test_one_node_of_three_is_enough_to_attach_and_to_clone(nodes):
    nodes.make("src", CONTENT)
    nodes.cli("volume", "detach", "src")
    nodes.power_off("node-2", "node-3")
    nodes.cli("volume", "clone", "src", "copy", "--wait")
    assert_same(nodes.content("copy"), CONTENT)
    copy = nodes.volume("copy")
    assert copy["robustness"] == "degraded" and "node-1 has one already; node-2 is not ready" in copy["reason"]
    nodes.cli("volume", "delete", "src", "--wait")
    for name in "node-2", "node-3":
        nodes.start_agent(name)
    nodes.await_modes("copy", "RW", "RW", "RW")
    nodes.cli("volume", "delete", "copy")
    nodes.await_empty()


def test_a_clone_whose_node_dies_starts_over_elsewhere(nodes, pause):
    nodes.make("src", CONTENT)
    nodes.cli("volume", "detach", "src")
    pause.at(1)
    nodes.cli("volume", "clone", "src", "copy")
    victim = nodes.await_copying("copy")["replicas"][0]["node"]
    nodes.power_off(victim)
    pause.release()
    assert nodes.await_clone("copy", "completed")["replicas"][0]["node"] != victim
    assert_same(nodes.content("copy"), CONTENT)


def test_a_lost_directory_is_rebuilt_and_never_comes_back_blank(nodes):
    nodes.make("vol", CONTENT)
    nodes.cli("volume", "detach", "vol")
    lost = nodes.volume("vol")["replicas"][:2]
    for replica in lost:
        shutil.rmtree(replica["directory"])
    nodes.await_volume("vol",
                       lambda it: not {each["name"] for each in it["replicas"]} & {each["name"] for each in lost})
    assert [sha256(each) for each in nodes.replica_contents("vol")] == [sha256(CONTENT)] * 3

    for replica in nodes.volume("vol")["replicas"]:
        shutil.rmtree(replica["directory"])
    assert "directory is missing" in nodes.await_rest("vol", "faulted")["reason"]


def test_replicas_follow_the_count_the_zones_and_a_drain(nodes):
    far = nodes.add_node("--zone", "far")
    nodes.make("vol", CONTENT, "--replicas", 2)
    assert far in replica_nodes(nodes.volume("vol"))
    # This client has no front end, so its controller could not leave the drained node.
    with constant_io(nodes.attach("vol", "--node", "node-1")):
        assert len(nodes.json("volume", "update", "vol", "--replicas", 4, "--wait")["replicas"]) == 4
        assert far in replica_nodes(nodes.json("volume", "update", "vol", "--replicas", 2, "--wait"))
        nodes.cli("node", "drain", far, "--wait")
        assert far not in replica_nodes(nodes.await_modes("vol", "RW", "RW"))
    assert len({sha256(each) for each in nodes.replica_contents("vol")}) == 1
    nodes.refuses("is not down", "node", "delete", far)
    nodes.agents[far].stop()
    wait_until(lambda: nodes.rest("DELETE", f"/v1/nodes/{far}")[0] == 200)
    assert len(nodes.json("node", "ls")) == 3


def test_a_manager_with_a_new_store_removes_nothing(nodes):
    nodes.make("vol", CONTENT)
    endpoint, files = nodes.attach("vol"), nodes.files()
    orphans = files | {nodes.volume("vol")["engine"]["name"]}
    nodes.manager.stop()
    for path in nodes.folder.glob("manager.db*"):
        path.unlink()
    nodes.start_manager()
    wait_until(lambda: {name for node in nodes.json("node", "ls") for name in node["orphans"]} == orphans)
    nodes.make("vol", bytes(MIB))
    nodes.cli("volume", "delete", "vol", "--wait")
    assert nodes.files() == files
    with connected(endpoint) as client:
        assert client.pread(MIB, 0) == CONTENT[:MIB]


def test_a_store_a_folder_and_a_name_each_have_one_owner(nodes, processes):
    listen = "--listen", f"{HOST}:{spare_port()}"
    refused("another process has it open", DROVER, "manager", *listen, "--store", f"sqlite:{nodes.folder}/manager.db")
    refused("in use", DROVER, "agent", *listen, "--name", "node-1", "--data-dir", nodes.folder / "node-1")
    twin = processes.start(DROVER, "agent", *listen, "--name", "node-1", "--data-dir", "twin", "--manager", nodes.url)
    wait_until(lambda: "already served from another data directory" in twin.output())
    twin.stop()
    refused('belongs to the node "node-1"', DROVER, "agent", *listen, "--name", "other", "--data-dir", "twin")
    refused("--insecure", DROVER, "manager", "--listen", "0.0.0.0:9500", "--store", "sqlite:x.db", status=2)
