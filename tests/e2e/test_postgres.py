"""PostgreSQL on a mounted volume, among seeded faults between hosts. docs/contributing.md says how to run it long."""

import collections
import contextlib
import itertools
import os
import random
import re
import signal
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from faults import FAULTS, SEED, SPELLS, fault, restart_managers
from hosts import Hosts
from kubelet import skip_unless_mountable
from processes import PATIENCE, run, wait_until

PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin/pg_amcheck"), default=Path()).parent
KINDS = "kill", "move", "pause", "restart", "kill", "cut off", "kill", "move", "pause", "partition"
FAULTS_PER_CLONE = max(5, FAULTS // 20)
# Each of pgbench's transactions adds one amount to all four.
SUMS = ("select count(*), coalesce(sum(delta), 0), (select sum(abalance) from pgbench_accounts), (select sum(tbalance) "
        "from pgbench_tellers), (select sum(bbalance) from pgbench_branches) from pgbench_history")


@pytest.fixture
def hosts(processes, mount):
    skip_unless_mountable()
    if not (PROGRAMS / "pgbench").exists():
        pytest.skip("PostgreSQL is not installed")
    started = Hosts(processes, mount, disk="1500m")
    yield started
    started.end()


def insist(cluster, *words):
    """A command may be refused while the cluster heals."""
    def attempt():
        restart_managers(cluster)
        done = subprocess.run(list(map(str, cluster.command(*words))), capture_output=True, text=True)
        print(f"{time.strftime('%T')} {words}: {done.stderr}")
        return done.returncode == 0
    wait_until(attempt, words, pause=0.5)


class Database:
    def __init__(self, home):
        self.home, self.data, self.commits = home, home / "volume/data", 0

    def command(self, program, *words):
        return ("setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups", "env", "--chdir=/",
                f"PGHOST={self.home}", f"PGDATA={self.data}", "PGDATABASE=postgres", PROGRAMS / program, *words)

    def run(self, *words):
        return run(*self.command(*words)).stdout.strip()

    def start(self, processes):
        (self.data / "postmaster.pid").unlink(missing_ok=True)  # A clone has its source's.
        self.server = processes.start(*self.command(
            "postgres", "-k", self.home, "--listen_addresses=", "--shared_buffers=8MB", "--max_wal_size=48MB",
            "--min_wal_size=32MB", "--checkpoint_warning=0"))
        wait_until(lambda: "ready to accept connections" in self.server.output() or self.server.poll() is not None)
        assert self.server.poll() is None, self.server.output()

    def work(self, ended):
        while not ended.is_set():
            report = self.run("pgbench", "--no-vacuum", "--client=4", "--rate=100", "--time=2")
            assert "number of failed transactions: 0 " in report
            self.commits += int(re.search(r"actually processed: (\d+)", report)[1])

    def audit(self):
        """Gives the number of transactions that it holds."""
        self.run("pg_amcheck", "--install-missing", "--heapallindexed", "--parent-check")
        count, *sums = self.run("psql", "--tuples-only", "--no-align", "--command", SUMS).split("|")
        assert len(set(sums)) == 1
        self.server.send_signal(signal.SIGINT)
        self.server.ends_with(0)
        self.run("pg_checksums", "--check")
        return int(count)


@contextlib.contextmanager
def mounted(cluster, volume):
    with tempfile.TemporaryDirectory() as home:
        os.chmod(home, 0o777)
        database = Database(Path(home))
        insist(cluster, "volume", "mount", volume, database.data.parent)
        try:
            database.data.parent.chmod(0o777)
            yield database
        finally:
            if hasattr(database, "server") and database.server.poll() is None:
                database.server.send_signal(signal.SIGQUIT)  # Without a checkpoint.
                database.server.wait(PATIENCE)
            insist(cluster, "volume", "unmount", volume)


def check_clone(cluster, source, name, mode):
    committed = source.commits
    insist(cluster, "volume", "create", name, "--from", "vol://db", "--mode", mode, "--replicas", 1, "--wait")
    with mounted(cluster, name) as clone:
        clone.start(cluster.processes)
        assert clone.audit() >= committed
    insist(cluster, "volume", "delete", name)


def disturb(cluster, rng, kind):
    insist(cluster, "volume", "get", "db")
    serving = cluster.await_volume("db", lambda it: it["endpoint"])["engine"]["node"]
    host, *others = sorted(cluster.hosts, key=lambda each: each.name != serving)
    if kind == "move":
        insist(cluster, "volume", "move", "db", "--node", rng.choice(others).name)
    elif kind == "restart":
        insist(cluster, "volume", "restart", "db")
    else:
        with fault(cluster, rng, kind, rng.choice((host, host, host, *others))):
            time.sleep(rng.choice(SPELLS))
        wait_until(lambda: restart_managers(cluster) or all(
            "is listening" in each.output() for each in cluster.managers.values()))


def test_no_transaction_fails_and_no_commit_is_lost(hosts, processes):
    rng, counts, ended = random.Random(SEED), collections.Counter(), threading.Event()
    modes = itertools.cycle(("linked", "full-copy", "lazy"))
    hosts.cli("volume", "create", "db", "--size", "400M")
    with mounted(hosts, "db") as database, ThreadPoolExecutor() as pool:
        database.run("initdb", "--data-checksums", "--wal-segsize=4", "--no-locale")
        database.start(processes)
        database.run("pgbench", "--initialize", "--scale=2")
        database.run("psql", "--command", "create table probes (number int)")
        working = pool.submit(database.work, ended)
        try:
            for number in range(1, FAULTS + 1):
                counts[kind := KINDS[number % len(KINDS)]] += 1
                disturb(hosts, rng, kind)
                database.run("psql", "--command", f"insert into probes values ({number})")
                assert not (working.done() and working.result())
                if number % FAULTS_PER_CLONE == 0:
                    check_clone(hosts, database, f"clone-{number}", next(modes))
                    counts["clones"] += 1
        finally:
            ended.set()
        working.result()
        assert not re.search("ERROR|PANIC|WARNING", database.server.output())
    hosts.await_modes("db", "RW", "RW", "RW")
    with mounted(hosts, "db") as recovered:
        recovered.start(processes)
        assert recovered.run("psql", "-At", "--command", "select count(*) from probes") == str(FAULTS)
        assert recovered.audit() == database.commits > 0
    print(f"totals: {dict(counts)}, {database.commits} transactions")
