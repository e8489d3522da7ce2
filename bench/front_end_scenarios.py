"""What a guest behind a front end sees. Each returns a table, with its headings first."""

import itertools
import json
import os
import random
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import nbd  # type: ignore

from cluster import DROVER, Cluster, running_cluster
from guest_scenarios import SECONDS, medians
from hosts import HERE, Host, other_host
from report import Table
from rig import daemon, make_caches_cold, next_port, peak_resident_bytes, processor_seconds, run
from scenarios import fio
from workloads import GIB, KIB, MIB, SEED

WRITTEN_BYTES = 256 * MIB
MANAGER_DOWN_SECONDS = 5


@contextmanager
def front_end(cluster: Cluster, socket: Path, **variables: str) -> Iterator[tuple[str, int]]:
    """Yields its URI and its pid."""
    with subprocess.Popen([DROVER, "--manager", cluster.url, "volume", "connect", "db", "--socket", socket],
                          stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True,
                          env={**os.environ, **variables}) as process:
        try:
            assert process.stdout
            yield process.stdout.readline().strip(), process.pid
        finally:
            process.terminate()


class SteadyWriter:
    """Random 4 KiB writes, one after the other."""

    def __init__(self, uri: str, writes_per_flush: int) -> None:
        self.uri, self.writes_per_flush = uri, writes_per_flush
        self.ended = threading.Event()
        self.last_answer = time.perf_counter()
        self.longest_pause = 0.0

    def work(self) -> None:
        client, rng = nbd.NBD(), random.Random(SEED)
        client.connect_uri(self.uri)
        for count in itertools.takewhile(lambda _: not self.ended.is_set(), itertools.count(1)):
            client.pwrite(rng.randbytes(4 * KIB), rng.randrange(0, WRITTEN_BYTES, 4 * KIB))
            if self.writes_per_flush and count % self.writes_per_flush == 0:
                client.flush()
            now = time.perf_counter()
            self.longest_pause, self.last_answer = max(self.longest_pause, now - self.last_answer), now
        client.shutdown()

    def await_answers(self) -> None:
        """Until they have come for a second."""
        begun = time.perf_counter()
        while self.last_answer < begun + 1:
            time.sleep(0.1)
            if time.perf_counter() - self.last_answer > 0.1:
                begun = time.perf_counter()
            if time.perf_counter() - self.last_answer > 120:
                raise SystemExit("the writer has stopped")


class Nodes:
    """A manager here, and four nodes on other hosts."""

    def __init__(self, home: Path, stack: ExitStack) -> None:
        self.home, self.stack, self.port = home, stack, next_port() + 2
        self.hosts: dict[str, Host] = {f"node-{number}": stack.enter_context(other_host()) for number in range(1, 5)}
        self.agents: dict[str, int] = {}
        Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        self.start_manager()
        for name, host in self.hosts.items():
            run([*host.prefix, "ip", "route", "add", "default", "via", HERE.address])
            self.start_agent(name)

    def start_manager(self) -> None:
        address = f"{HERE.address}:{self.port}"
        self.cluster = Cluster(f"http://{address}", self.stack.enter_context(daemon(
            [DROVER, "manager", "--insecure", "--listen", address, "--store", f"sqlite:{self.home}/manager.db"],
            self.port, HERE.address)))

    def start_agent(self, name: str) -> None:
        host = self.hosts[name]
        self.agents[name] = self.stack.enter_context(daemon(
            [*host.prefix, DROVER, "agent", "--insecure", "--name", name, "--data-dir", self.home / name, "--listen",
             f"{host.address}:{self.port}", "--manager", self.cluster.url], self.port, host.address))

    def await_health(self) -> Any:
        """Gives the volume."""
        while True:
            self.cluster.settle()
            (volume,) = self.cluster.volumes()
            if [each["mode"] for each in volume["replicas"]] == ["RW"] * 3 and all(
                    each["ready"] for each in json.loads(self.cluster.cli("node", "ls", "-o", "json"))):
                return volume
            time.sleep(0.2)

    @contextmanager
    def cut_off(self, name: str) -> Iterator[None]:
        nft = [*self.hosts[name].prefix, "/usr/sbin/nft"]
        run([*nft, "table ip cut { chain in { type filter hook input priority 0; iifname far drop; }; "
                   "chain out { type filter hook output priority 0; oifname far drop; }; }"])
        yield
        run([*nft, "flush ruleset"])


def takeover_events(nodes: Nodes, writer: SteadyWriter) -> dict[str, Callable[[Any], object]]:
    """Each takes the volume, and gives it up only once the writer goes on."""
    def move(volume: Any) -> None:
        others = {each["node"] for each in volume["replicas"]} - {volume["engine"]["node"]}
        nodes.cluster.cli("volume", "move", "db", "--node", min(others))

    def drain(volume: Any) -> None:
        nodes.cluster.cli("node", "drain", volume["engine"]["node"], "--wait")
        nodes.cluster.cli("node", "drain", volume["engine"]["node"], "--cancel")

    def cut_off(volume: Any) -> None:
        with nodes.cut_off(volume["engine"]["node"]):
            writer.await_answers()

    def cut_power(volume: Any) -> None:
        with nodes.cut_off(node := volume["engine"]["node"]):
            for pid in nodes.agents[node], volume["engine"]["pid"]:
                os.kill(pid, signal.SIGKILL)
            writer.await_answers()
        nodes.start_agent(node)

    def kill_with_manager(volume: Any) -> None:
        for pid in nodes.cluster.pid, volume["engine"]["pid"]:
            os.kill(pid, signal.SIGKILL)
        time.sleep(MANAGER_DOWN_SECONDS)
        nodes.start_manager()

    return {"nothing": lambda _: time.sleep(1), "move": move,
            "restart": lambda _: nodes.cluster.cli("volume", "restart", "db"), "drain": drain,
            "the controller is killed": lambda volume: os.kill(volume["engine"]["pid"], signal.SIGKILL),
            "its node is cut off": cut_off, "its node loses power": cut_power,
            f"killed, with the manager down for {MANAGER_DOWN_SECONDS} s": kill_with_manager}


def takeover(home: Path, runs: int) -> Table:
    """The longest wait for an answer, from each event until the volume has three replicas again."""
    rows: dict[str, list[str]] = {}
    with ExitStack() as stack:
        nodes = Nodes(home, stack)
        nodes.cluster.cli("volume", "create", "db", "--size", "1G", "--wait")
        uri, _ = stack.enter_context(front_end(nodes.cluster, home / "socket"))
        fio(uri, "--rw=write", "--bs=1M", f"--size={WRITTEN_BYTES}", "--end_fsync=1")
        for writes_per_flush in 16, 0:
            writer = SteadyWriter(uri, writes_per_flush)
            with ThreadPoolExecutor() as pool:
                working = pool.submit(writer.work)
                try:
                    for name, event in takeover_events(nodes, writer).items():
                        pauses = []
                        for _ in range(runs):
                            writer.await_answers()
                            volume = nodes.await_health()
                            writer.longest_pause = 0
                            event(volume)
                            writer.await_answers()
                            nodes.await_health()
                            pauses.append(writer.longest_pause * 1000)
                        rows.setdefault(name, []).extend((f"{median(pauses):.0f}", f"{max(pauses):.0f}"))
                finally:
                    writer.ended.set()
                working.result()
    return [("pause, ms", "flushing: median", "longest", "never flushing: median", "longest"),
            *((name, *cells) for name, cells in rows.items())]


def one_at_a_time(uri: str, pid: int, flags: tuple[str, ...], is_cold: bool) -> tuple[float, float]:
    """The microseconds for each request, and the cores that the process uses meanwhile."""
    make_caches_cold() if is_cold else fio(uri, "--rw=read", "--bs=1M")
    before = processor_seconds(pid)
    job = fio(uri, "--bs=4k", "--iodepth=1", f"--runtime={SECONDS}", "--randrepeat=0", *flags)
    return 1e6 / float(job["read"]["iops"] + job["write"]["iops"]), (processor_seconds(pid) - before) / SECONDS


def front_end_cost(home: Path, runs: int) -> Table:
    """At depth 1 on a full volume of 2 GiB with three replicas, in turn with a client of the controller itself."""
    loads = {"4 KiB read, from the disk": (("--rw=randread",), True),
             "4 KiB read, from the page cache": (("--rw=randread",), False),
             "4 KiB write and flush": (("--rw=randwrite", "--fsync=1"), False)}
    table: Table = [("", "direct, µs", "front end", "more", "its cores", "without polling", "more", "its cores")]
    with running_cluster(home / "data") as cluster:
        cluster.cli("volume", "create", "db", "--size", str(2 * GIB))
        direct = cluster.cli("volume", "attach", "db")
        fio(direct, "--rw=write", "--bs=1M", "--end_fsync=1")
        with front_end(cluster, home / "a") as polling, \
                front_end(cluster, home / "b", DROVER_POLL_MICROSECONDS="0") as sleeping:
            for name, load in loads.items():
                plain, _, *added = medians([[figure for way in ((direct, cluster.pid), polling, sleeping)
                                             for figure in one_at_a_time(*way, *load)] for _ in range(runs)])
                table.append((name, f"{plain:.0f}", *(cell for each, cores in (added[:2], added[2:]) for cell in (
                    f"{each:.0f}", f"{each / plain - 1:.0%}", f"{cores:.2f}"))))
            rates = [fio(uri, "--rw=write", "--bs=1M", "--iodepth=32")["write"]["bw_bytes"] / MIB
                     for uri in (direct, polling[0], sleeping[0])]
            peaks = [peak_resident_bytes(pid) / MIB for _, pid in (polling, sleeping)]
    return [*table, ("1 MiB writes, MiB/s", f"{rates[0]:.0f}", f"{rates[1]:.0f}", "", "", f"{rates[2]:.0f}", "", ""),
            ("peak memory, MiB", "", f"{peaks[0]:.0f}", "", "", f"{peaks[1]:.0f}", "", "")]
