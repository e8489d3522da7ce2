"""Data directories that are missing, copied, moved or full."""

import os
import shutil
import urllib.request

import nbd
import pytest

from clusters import DROVER, Cluster, connected, engine_processes, spare_port
from images import KIB, MIB, assert_same, noise, sha256
from processes import HOST, run, wait_until
from records import events

OLD, NEW = noise(MIB), noise(MIB, 1)


def start_unaccepted(nodes, name, why):
    nodes.agents[name] = nodes.processes.start(*nodes.agent_commands[name])
    wait_until(lambda: why in nodes.node(name)["reason"] and why in nodes.agents[name].output(), why)
    assert not nodes.node(name)["ready"]


def start_agent_on(nodes, name, folder):
    return nodes.processes.start(DROVER, "agent", "--name", name, "--data-dir", folder, "--listen",
                                 f"{HOST}:{spare_port()}", "--manager", nodes.url)


@pytest.mark.parametrize("part", ["", "replicas"])
def test_a_node_without_its_disk_stays_unready_until_that_is_back(mount, nodes, part):
    mount("disk", "tmpfs", "64m")
    point = nodes.folder / "node-4" / part
    point.mkdir(parents=True)
    run("mount", "--bind", "disk", point)
    name = nodes.add_node()
    nodes.make("db", OLD, "--replicas", 4)
    nodes.cli("volume", "detach", "db")
    nodes.power_off(name)
    wait_until(lambda: os.system(f"umount {point}") == 0)

    start_unaccepted(nodes, name, "drover node accept-disk node-4")
    nodes.write("db", 0, NEW)
    nodes.await_modes("db", "RW", "RW", "RW", "ERR")
    assert not list((nodes.folder / name / "replicas").iterdir())

    run("mount", "--bind", "disk", point)
    try:
        nodes.await_modes("db", *["RW"] * 4)
        assert [sha256(each) for each in nodes.replica_contents("db")] == [sha256(NEW)] * 4
        nodes.cli("volume", "delete", "db", "--wait")
        assert not list((nodes.folder / name / "replicas").iterdir())
    finally:
        nodes.agents[name].stop()
        run("umount", point)


def test_a_new_disk_is_taken_when_it_is_accepted(nodes):
    nodes.make("db", OLD)
    nodes.cli("volume", "detach", "db")
    assert "is ready" in nodes.cli("node", "accept-disk", "node-3")
    nodes.refuses("not found", "node", "accept-disk", "node-9")
    nodes.power_off("node-3")
    shutil.rmtree(nodes.folder / "node-3")
    start_unaccepted(nodes, "node-3", "as when the disk is not mounted")
    assert nodes.json("node", "accept-disk", "node-3")["ready"]
    wait_until(lambda: list(nodes.folder.glob("node-3/replicas/*")))
    nodes.await_rest("db")

    assert nodes.json("setting", "set", "accept-new-disks", "true")["acceptNewDisks"]
    assert ["accept-new-disks", "true"] in [line.split() for line in nodes.cli("setting", "ls").splitlines()]
    nodes.power_off("node-3")
    shutil.rmtree(nodes.folder / "node-3")
    nodes.start_agent("node-3")
    wait_until(lambda: list(nodes.folder.glob("node-3/replicas/*")))
    assert [sha256(each) for each in nodes.replica_contents("db")] == [sha256(OLD)] * 3


def test_drover_up_waits_for_an_emptied_folder_too(cluster):
    cluster.make("db", OLD)
    cluster.manager.stop()
    (cluster.folder / "node-3").rename("away")
    (cluster.folder / "node-3").mkdir()
    cluster.start_all_in_one()
    assert "accept-disk" in cluster.node("node-3")["reason"]
    cluster.cli("node", "accept-disk", "node-3")
    wait_until(lambda: list(cluster.folder.glob("node-3/replicas/*")))
    assert [sha256(each) for each in cluster.replica_contents("db")] == [sha256(OLD)] * 3


def test_a_copy_of_a_nodes_folder_never_takes_its_place(nodes):
    nodes.make("db", OLD, "--replicas", 1)
    name = nodes.volume("db")["replicas"][0]["node"]
    address = nodes.node(name)["address"]
    for copy in "seen", "unseen":
        run("cp", "-a", nodes.folder / name, copy)
    nodes.write("db", 0, NEW)
    start_agent_on(nodes, name, "seen").ends_with(1, "this data directory is a copy")
    assert nodes.node(name)["address"] == address

    def assert_refused(copy):
        twin = start_agent_on(nodes, name, copy)
        wait_until(lambda: "an older copy of its data directory" in twin.output())
        assert (nodes.node(name)["ready"], nodes.node(name)["address"]) == (False, address)
        twin.stop()

    nodes.agents[name].crash()
    assert_refused("seen")
    nodes.start_agent(name)
    shutil.rmtree("unseen")
    run("cp", "-a", nodes.folder / name, "unseen")
    nodes.agents[name].stop()
    assert_refused("unseen")
    nodes.start_agent(name)
    assert_same(nodes.content("db"), NEW)


def test_a_folder_that_is_moved_under_its_volumes_loses_no_flushed_write(mount, nodes):
    mount("disk", "tmpfs", "64m")
    nodes.make("db", OLD, "--replicas", 1)
    name = nodes.volume("db")["replicas"][0]["node"]
    with connected(nodes.attach("db")) as guest:
        nodes.agents[name].stop()
        run("mv", nodes.folder / name, "disk/data")
        with pytest.raises(nbd.Error):
            guest.pwrite(NEW, 0)
            guest.flush()
    wait_until(lambda: not engine_processes(nodes.folder), "the old folder's processes to end")
    nodes.agents[name] = start_agent_on(nodes, name, "disk/data")
    nodes.await_volume("db", lambda it: "/disk/data/" in it["replicas"][0]["directory"] and it["endpoint"])
    assert_same(nodes.content("db"), OLD)
    nodes.cli("volume", "delete", "db", "--wait")
    nodes.agents[name].stop()


@pytest.fixture
def small(processes, mount):
    """`drover up` on a disk of 96 MiB."""
    mount("disk", "tmpfs", "96m")
    started = Cluster(processes, "disk/cluster").start_all_in_one()
    yield started
    started.end()


def fill_as_guest(cluster, name):
    """Gives how far it came."""
    at = 0
    with connected(cluster.attach(name)) as guest:
        for length in 256 * KIB, 4 * KIB:
            with pytest.raises(nbd.Error, match="No space"):
                while True:
                    guest.pwrite(NEW[:length], at)
                    guest.flush()
                    at += length
    return at


def fill_from_outside(path):
    with open(path, "ab", buffering=0) as file, pytest.raises(OSError, match="No space"):
        while True:
            file.write(bytes(4 * KIB))


def test_guests_cannot_take_the_reserve_and_are_warned_before(small):
    small.make("keep", OLD)
    small.cli("volume", "create", "hog", "--size", "128MiB", "--replicas", 1)
    small.write("hog", 0, noise(80 * MIB))
    wait_until(lambda: "the disk of node-1 is nearly full" in events(small, "keep"))
    with urllib.request.urlopen(f"{small.url}/metrics") as reply:
        assert 'drover_node_low_space{node="node-1"} 1' in reply.read().decode()
    assert "is nearly full" in small.cli("node", "ls")

    small.cli("snapshot", "create", "hog", "old")
    reached = fill_as_guest(small, "hog")
    assert shutil.disk_usage("disk").free > 2 * MIB
    wait_until(lambda: "is full" in events(small, "hog"))
    small.manager.stop()
    small.start_all_in_one()
    small.cli("snapshot", "delete", "hog", "old", "--wait")
    wait_until(lambda: shutil.disk_usage("disk").free > 4 * MIB + reached // 2, "the snapshot's space")
    small.write("hog", 100 * MIB, OLD[:64 * KIB])
    small.cli("volume", "delete", "hog", "--wait")
    small.await_volume("keep", lambda it: not it["warnings"])
    assert_same(small.content("keep"), OLD)


@pytest.mark.parametrize("restart", [False, True])
def test_deleting_works_when_another_program_has_filled_the_disk(small, restart):
    small.make("db", noise(8 * MIB), "--replicas", 1)
    small.cli("snapshot", "create", "db", "old")
    small.write("db", 0, NEW * 8)
    small.make("hog", noise(16 * MIB), "--replicas", 1)
    for name in "db", "hog":
        small.cli("volume", "detach", name)
    if restart:
        small.manager.stop()
    fill_from_outside("disk/filler")
    if restart:
        small.start_all_in_one()
    small.cli("snapshot", "delete", "db", "old", "--wait")
    wait_until(lambda: shutil.disk_usage("disk").free >= 8 * MIB, "the snapshot's space")
    small.await_rest("db")
    fill_from_outside("disk/filler")
    small.cli("volume", "delete", "hog", "--wait")
    small.make("new", OLD, "--replicas", 1)
    assert_same(small.content("db"), NEW * 8)
