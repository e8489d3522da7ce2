"""Verified writes and clones among seeded faults between hosts. docs/contributing.md says how to run it for long."""

import collections
import itertools
import json
import random
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from clusters import connected
from faults import FAULTS, SEED, SPELLS, fault, restart_managers
from hosts import Hosts
from images import KIB, assert_same, noise
from processes import PATIENCE, wait_until

BLOCK, BLOCKS = 4 * KIB, 256
MODES = "full-copy", "linked", "lazy", "shallow"
KINDS = "kill", "kill", "pause", "pause", "partition", "one way", "full disk"


@pytest.fixture
def hosts(processes, mount):
    started = Hosts(processes, mount)
    yield started
    started.end()


def block_of(version):
    return noise(BLOCK, seed=version) if version else bytes(BLOCK)


class Guest:
    """Writes to one volume, and clones it. Any request may fail; none may give wrong bytes."""

    def __init__(self, cluster, name, seed):
        self.cluster, self.name, self.rng = cluster, name, random.Random(seed)
        self.versions = itertools.count(seed << 32 | 1)
        # For each block, the last flushed version and all that were written since.
        self.possible = [[0] for _ in range(BLOCKS)]
        self.clones, self.counts = {}, collections.Counter()
        self.modes = itertools.cycle(MODES)
        cluster.cli("volume", "create", name, "--size", BLOCK * BLOCKS, "--wait")

    def ask(self, *words):
        done = subprocess.run(list(map(str, self.cluster.command(*words))), capture_output=True, text=True)
        if done.returncode != 0:
            print(f"{self.name}: {words}: {done.stderr}")
            raise ConnectionError(done.stderr)
        return done.stdout.strip()

    def write(self, client, indexes):
        for index in indexes:
            self.possible[index].append(next(self.versions))
            client.pwrite(block_of(self.possible[index][-1]), index * BLOCK)
        client.flush()
        for index in indexes:
            del self.possible[index][:-1]
        self.counts["flushed writes"] += len(indexes)

    def check(self, content):
        for index, versions in enumerate(self.possible):
            assert content[index * BLOCK:][:BLOCK] in map(block_of, versions), f"block {index} of {self.name}"

    def start_clone(self, client):
        self.write(client, [index for index, versions in enumerate(self.possible) if len(versions) > 1])
        content = b"".join(block_of(versions[0]) for versions in self.possible)
        name = f"{self.name}-{next(self.versions) % 100000}"
        # One that is reported as failed may be taken later, with later writes, so it is not cloned.
        self.clones[name] = None
        self.ask("snapshot", "create", self.name, name)
        self.clones[name] = content
        self.ask("volume", "create", name, "--from", f"snap://{self.name}/{name}", "--mode", next(self.modes), "--wait")

    def finish_clones(self):
        for name, content in list(self.clones.items()):
            for each in json.loads(self.ask("volume", "ls", "-o", "json")):
                if each["name"] == name and each["cloneStatus"]["state"] == "completed" and not each["deleting"]:
                    with connected(self.ask("volume", "attach", name), self.cluster.tls) as client:
                        assert_same(client.pread(len(content), 0), content)
                    self.counts["clones compared"] += 1
                    self.counts[f"{each['cloneMode']} clones compared"] += 1
            self.ask("volume", "delete", name)
            self.ask("snapshot", "delete", self.name, name)
            del self.clones[name]

    def work_without_faults(self):
        """Every request must succeed, and a clone of each mode must come out right."""
        before = self.counts.copy()
        with connected(self.ask("volume", "attach", self.name), self.cluster.tls) as client:
            for _ in MODES:
                self.write(client, self.rng.sample(range(BLOCKS), 8))
                self.check(client.pread(BLOCK * BLOCKS, 0))
                self.start_clone(client)
                self.finish_clones()
        assert [(self.counts - before)[f"{mode} clones compared"] for mode in MODES] == [1] * len(MODES)

    def work(self, ended):
        while not ended.is_set():
            try:
                with connected(self.ask("volume", "attach", self.name), self.cluster.tls) as client:
                    self.finish_clones()
                    for _ in range(30):
                        self.check(client.pread(BLOCK * BLOCKS, 0))
                        self.write(client, self.rng.sample(range(BLOCKS), 8))
                        time.sleep(0.1)
                    self.start_clone(client)
            except (ConnectionError, nbd.Error) as error:
                print(f"{self.name}: {error}")
                self.counts["interruptions"] += 1
                time.sleep(0.3)


def test_nothing_flushed_is_lost_and_everything_heals(hosts):
    rng, counts, ended = random.Random(SEED), collections.Counter(), threading.Event()
    guests = [Guest(hosts, f"vol{number}", 2 * SEED + number) for number in range(2)]
    with ThreadPoolExecutor() as pool:
        working = [pool.submit(guest.work, ended) for guest in guests]

        def await_more(what):
            """Of every guest, so that none sits out the faults behind errors."""
            before = [guest.counts[what] for guest in guests]
            wait_until(lambda: restart_managers(hosts) or any(each.done() and each.result() for each in working) or all(
                guest.counts[what] > count for guest, count in zip(guests, before)), f"more {what}")

        try:
            for number in range(FAULTS):
                # The two faults between these waits may overlap in their effects.
                if number % 2 == 0:
                    await_more("flushed writes")
                time.sleep(rng.choice(SPELLS[:-1]))
                counts[kind := rng.choice(KINDS)] += 1
                with fault(hosts, rng, kind, rng.choice(hosts.hosts)):
                    time.sleep(rng.choice(SPELLS))
                assert not any(each.done() and each.result() for each in working)
            wait_until(lambda: restart_managers(hosts) or all(
                "is listening" in each.output() for each in hosts.managers.values()))
            await_more("clones compared")
        finally:
            ended.set()
        for each in working:
            each.result(2 * PATIENCE)
    for guest in guests:
        hosts.await_modes(guest.name, "RW", "RW", "RW")
        guest.finish_clones()
        guest.work_without_faults()
        guest.check(content := hosts.content(guest.name))
        for own in hosts.replica_contents(guest.name):
            assert_same(own, content)
        hosts.cli("volume", "delete", guest.name)
        counts += guest.counts
    hosts.await_empty()
    print(f"totals: {dict(counts)}")
    assert counts["flushed writes"] >= len(guests) * 8 * (FAULTS // 2 + len(MODES))
    assert counts["clones compared"] > len(guests) * len(MODES)


def test_a_volume_leaves_a_node_that_is_cut_off_and_its_old_controller_cannot_write(hosts):
    hosts.make("db", noise(8 * BLOCK))
    old = hosts.volume("db")
    (lost,) = (host for host in hosts.hosts if host.name == old["engine"]["node"])
    others = [host for host in hosts.hosts if host is not lost]
    hosts.host, hosts.url = others[0].address, ",".join(f"{host.address}:{hosts.port}" for host in others)
    with connected(old["endpoint"], hosts.tls) as stale:
        # The test's own address still reaches it, as a client on that node would.
        lost.drop_from(*(host.address for host in others))
        wait_until(lambda: (hosts.volume("db") or old).get("engine", old["engine"])["node"] != lost.name)
        hosts.write("db", 0, b"new" * 100)
        for is_healed in False, True:
            if is_healed:
                lost.drop_from()
            with pytest.raises(nbd.Error):
                stale.pwrite(b"old" * 100, 0)
                stale.flush()
    hosts.await_modes("db", "RW", "RW", "RW")
    for content in hosts.replica_contents("db"):
        assert_same(content, b"new" * 100 + noise(8 * BLOCK)[300:])
