"""The first release's processes beside today's, as during an upgrade, and today's on what that release stored."""

import contextlib
import itertools
import json
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from clusters import DROVER, Cluster, connected, engine_processes, kill
from images import KIB, MIB, assert_same, noise
from processes import BIN, ENGINE, run, wait_until
from volumes import Replica, Volume

CONTENT = noise(6 * MIB)


class Guest:
    """Writes, flushes and reads the first MiB on one connection, and bears no error."""

    def __init__(self, uri):
        self.uri, self.model, self.rounds = uri, bytearray(CONTENT[:MIB]), 0

    def work(self, ended):
        rng = random.Random(1)
        with connected(self.uri) as client:
            while not ended.wait(0.01):
                offset, data = rng.randrange(2000) * 512, rng.randbytes(rng.choice([512, 4 * KIB, 20 * KIB]))
                client.pwrite(data, offset)
                self.model[offset:offset + len(data)] = data
                client.flush()
                assert_same(client.pread(MIB, 0), self.model)
                self.rounds += 1

    @contextlib.contextmanager
    def running(self):
        ended = threading.Event()
        with ThreadPoolExecutor() as pool:
            self.working = pool.submit(self.work, ended)
            try:
                self.goes_on()
                yield
                self.goes_on()
            finally:
                ended.set()
            self.working.result()

    def goes_on(self):
        before = self.rounds
        wait_until(lambda: self.rounds > before + 1 or self.working.done() and self.working.result(), "the guest")


def install(programs, machine):
    """As a package does: the files are replaced, and the running processes keep the old ones."""
    folder = Path("machines", machine).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    for name in "drover", "drover-engine":
        (folder / name).unlink(missing_ok=True)
        shutil.copy(programs / name, folder)
    return folder / "drover"


def is_from_before_the_upgrade(pid):
    return Path(f"/proc/{pid}/exe").readlink().name.endswith(" (deleted)")


@pytest.fixture
def old_nodes(release_1, processes):
    cluster = Cluster(processes)
    cluster.client, cluster.daemon = release_1 / "drover", install(release_1, "manager")
    cluster.start_manager()
    for number in 1, 2, 3:
        cluster.daemon = install(release_1, f"node-{number}")
        cluster.add_node()
    yield cluster
    cluster.end()


def formats(cluster):
    return [json.loads(Path(each["directory"], "volume.meta").read_text())["FormatVersion"]
            for each in cluster.volume("db")["replicas"]]


def upgrade_manager(cluster):
    cluster.client = cluster.daemon = install(BIN, "manager")
    cluster.manager.stop()
    cluster.start_manager()
    wait_until(lambda: all(cluster.node(name)["ready"] for name in cluster.agents))


def upgrade_agent(cluster, name):
    install(BIN, name)
    cluster.agents[name].stop()
    cluster.start_agent(name)


def test_an_attached_volume_goes_through_an_upgrade(old_nodes):
    cluster, snapshots = old_nodes, {}

    def take_snapshot(name):
        """Each has a mark of its own, past the guest's part."""
        cluster.write("db", MIB, name.encode().ljust(100))
        cluster.cli("snapshot", "create", "db", name)
        snapshots[name] = name.encode().ljust(100) + CONTENT[MIB + 100:]

    def check_clone(source, snapshot, *flags):
        cluster.cli("volume", "create", "copy", "--from", f"{source}://db/{snapshot}", "--wait", *flags)
        assert_same(cluster.content("copy")[MIB:], snapshots[snapshot])
        cluster.cli("volume", "delete", "copy", "--wait")

    cluster.cli("backup", "target", f"file://{cluster.folder}/backups")
    cluster.make("db", CONTENT)
    guest = Guest(cluster.attach("db"))
    with guest.running():
        take_snapshot("old")
        old = engine_processes(cluster.folder)
        upgrade_manager(cluster)
        guest.goes_on()
        take_snapshot("old-agents")
        check_clone("snap", "old-agents")
        for name in cluster.agents:
            upgrade_agent(cluster, name)
            guest.goes_on()
        assert engine_processes(cluster.folder) == old and all(map(is_from_before_the_upgrade, old)) and len(old) == 4

        take_snapshot("new")
        for snapshot, mode in zip(itertools.cycle(snapshots), ("full-copy", "linked", "lazy", "shallow")):
            check_clone("snap", snapshot, "--mode", mode)
        cluster.cli("backup", "create", "db", "new", "--snapshot", "new", "--wait")
        check_clone("bk", "new", "--replicas", 1)
        cluster.cli("snapshot", "delete", "db", "old-agents", "--wait")
        del snapshots["old-agents"]

        # Today's replica is rebuilt from two old ones, under the old controller.
        victim = cluster.volume("db")["replicas"][0]["pid"]
        kill(victim)
        mixed = cluster.await_volume("db", lambda it: it["robustness"] == "healthy" and all(
            each["pid"] not in (0, victim) for each in it["replicas"]))
        assert sorted(is_from_before_the_upgrade(each["pid"]) for each in mixed["replicas"]) == [False, True, True]
        assert mixed["engine"]["pid"] in old
        take_snapshot("mixed")

    expected = guest.model + snapshots["mixed"]
    for content in cluster.replica_contents("db"):
        assert_same(content, expected)
    assert formats(cluster) == [1, 1, 1]
    assert_same(cluster.content("db"), expected)
    cluster.await_modes("db", "RW", "RW", "RW")
    assert formats(cluster) == [2, 2, 2]
    assert not set(old) & set(engine_processes(cluster.folder)) and cluster.snapshots("db") == list(snapshots)
    cluster.cli("volume", "detach", "db")
    cluster.cli("snapshot", "revert", "db", "old", "--wait")
    assert_same(cluster.content("db")[MIB:], snapshots["old"])
    cluster.cli("volume", "delete", "db")
    cluster.await_empty()


@pytest.mark.parametrize("controller", ["old", "new"])
def test_a_volume_of_mixed_replicas_rebuilds_both_ways(release_1, processes, controller):
    programs = {"old": release_1 / "drover-engine", "new": ENGINE}
    numbers = itertools.count()

    def replica(age):
        return Replica(processes, f"{age}-{next(numbers)}", "--size", len(CONTENT), program=programs[age])

    def remove(member):
        volume.cli("rm-replica", member.url)
        volume.replicas.remove(member)

    old, new = replica("old"), replica("new")
    volume = Volume(processes, "vol", [old, new], program=programs[controller])
    volume.write(0, CONTENT)
    volume.cli("snapshot", "create", "first")
    guest, rest = Guest(volume.uri), bytearray(CONTENT[MIB:])
    with guest.running():
        # Each catches up from the other, after changes to the data and to the tree.
        for number, member in enumerate((old, new), 1):
            member.process.crash()
            volume.write(number * MIB, noise(MIB, seed=number))
            rest[(number - 1) * MIB:number * MIB] = noise(MIB, seed=number)
            volume.cli("snapshot", "create", f"without-{number}", "--skip-unhealthy")
            member.start()
            volume.cli("add-replica", member.url)
            assert volume.modes() == ["RW", "RW"]
            guest.goes_on()
        volume.cli("snapshot", "rm", "without-1")
        volume.purge()
        # An empty one is filled from the other release alone.
        remove(new)
        volume.add(replica("new"))
        remove(old)
        volume.add(replica("old"))
        volume.cli("scrub")

    # The other release's controller takes over with no rebuild.
    volume.process.stop()
    volume.program = programs["new" if controller == "old" else "old"]
    volume.start()
    assert volume.modes() == ["RW", "RW"] and volume.json("replica-rebuild-status") == {}
    assert volume.cli("snapshot", "ls").split() == ["ID", "without-2", "first"]
    volume.assert_replicas_hold(guest.model + rest)
    for member in volume.replicas:
        assert_same(member.dump("--snapshot", "first"), CONTENT)
        run(programs["old"], "dump", member.directory, "--output", "by-old.img")
        assert_same("by-old.img", guest.model + rest)


@pytest.mark.parametrize("mode", ["full-copy", "linked", "lazy"])
@pytest.mark.parametrize("source_age", ["old", "new"])
def test_a_clone_crosses_between_the_releases(release_1, processes, source_age, mode):
    programs = [release_1 / "drover-engine", ENGINE][::1 if source_age == "old" else -1]
    source, target = (
        Volume(processes, name, [Replica(processes, name, "--size", len(CONTENT), program=program)], program=program)
        for name, program in zip(("source", "target"), programs))
    source.write(0, CONTENT)
    source.cli("snapshot", "create", "snap")
    target.cli(*source.as_source(), "--mode", mode)
    assert_same(target.content(), CONTENT)
    target.cli("flatten")
    source.replica.process.crash()
    target.assert_replicas_hold(CONTENT)


def test_backups_of_the_first_release_restore(release_1, processes, cluster):
    target = f"file://{Path('backups').absolute()}"
    first = CONTENT[:2 * MIB] + bytes(2 * MIB) + b"text " * 200 * KIB + bytes(24 * KIB) + CONTENT[:512]
    second = b"second" + first[6:]
    old = Cluster(processes, "old")
    old.client = old.daemon = release_1 / "drover"
    old.start_all_in_one("--nodes", 1)
    try:
        old.cli("backup", "target", target)
        old.make("db", first, "--replicas", 1)
        old.cli("backup", "create", "db", "first", "--label", "day=monday", "--wait")
        old.write("db", 0, b"second")
        old.cli("backup", "create", "db", "second", "--wait")
        old.manager.stop()

        # Another cluster, which knows only the target.
        cluster.cli("backup", "target", target)
        listed = cluster.json("backup", "ls", "db")
        assert [(each["name"], each["state"]) for each in listed] == [("first", "completed"), ("second", "completed")]
        assert listed[0]["labels"] == {"day": "monday"}
        assert int(cluster.json("backup", "verify", "db", "second")["verification"]["checkedChunks"]) > 0
        for name, mode, content in ("first", "full-copy", first), ("second", "lazy", second):
            cluster.cli("volume", "create", name, "--from", f"bk://db/{name}", "--mode", mode, "--wait")
            assert_same(cluster.content(name), content)
            cluster.cli("volume", "delete", name, "--wait")

        # The same cluster, upgraded. It builds on the old backups, and outlasts the deletion of one.
        old.client = old.daemon = DROVER
        old.start_all_in_one("--nodes", 1)
        old.write("db", 0, b"third!")
        assert 0 < int(old.json("backup", "create", "db", "third", "--wait")["uploadedBytes"]) < 2 * MIB
        old.cli("backup", "delete", "db", "second", "--wait")
        for name, content in ("first", first), ("third", b"third!" + first[6:]):
            old.cli("volume", "detach", "db")
            old.cli("backup", "recover", "db", name, "--wait")
            assert_same(old.content("db"), content)
    finally:
        old.end()
