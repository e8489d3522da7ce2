"""Linked clones with three replicas, attached. Each returns a table, with its headings first."""

import http.client
import json
import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import nbd  # type: ignore

from cluster import Cluster, running_cluster
from mode_scenarios import add_source, seconds_to_first_read
from report import Table, with_range
from rig import process_figure, processor_seconds
from workloads import BLOCK, GIB, KIB, MIB, write_runs

COUNTS = 100, 1_000
SETTLING_SECONDS = 15
IDLE_SECONDS = 30
EXTENTS = 500_000
CLIENTS_AT_ONCE = 4


def family(pid: int) -> Iterator[int]:
    yield pid
    for listed in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in listed.read_text().split():
            yield from family(int(child))


@dataclass(frozen=True)
class Cost:
    """Summed over the manager, the agents and every process that they have started."""
    mib: float
    threads: int
    share_of_core: float

    @staticmethod
    def when_idle(cluster: Cluster) -> "Cost":
        time.sleep(SETTLING_SECONDS)
        pids = list(family(cluster.pid))
        used = sum(map(processor_seconds, pids))
        time.sleep(IDLE_SECONDS)
        return Cost(sum(process_figure(pid, "smaps_rollup", "Pss") for pid in pids) * KIB / MIB,
                    sum(process_figure(pid, "status", "Threads") for pid in pids),
                    (sum(map(processor_seconds, pids)) - used) / IDLE_SECONDS)


def check_read(uri: str, expected: bytes) -> None:
    client = nbd.NBD()
    client.connect_uri(uri)
    if client.pread(len(expected), 0) != expected:
        raise SystemExit(f"{uri} differs from its source")
    client.shutdown()


def branch(cluster: Cluster, source: str, name: str, expected: bytes) -> float:
    start = time.perf_counter()
    cluster.cli("volume", "create", name, "--from", source, "--mode", "linked", "--wait")
    check_read(cluster.cli("volume", "attach", name), expected)
    return time.perf_counter() - start


def attached_source(cluster: Cluster, home: Path) -> tuple[str, bytes]:
    """Production, which stays in use while it is branched."""
    write_runs(home / "image.img", GIB, [0], 32 * MIB)
    source = add_source(cluster, "source", home / "image.img")
    cluster.cli("volume", "attach", "source")
    with open(home / "image.img", "rb") as image:
        return source, image.read(BLOCK)


def volumes_of(cluster: Cluster) -> Any:
    with closing(http.client.HTTPConnection(cluster.url.removeprefix("http://"))) as connection:
        connection.request("GET", "/v1/volumes")
        return json.load(connection.getresponse())["items"]


def branch_cost(home: Path, runs: int) -> Table:
    """What the cluster takes beyond what it does with no volume attached, divided by the number of branches."""
    table: Table = [("branches", "made in s", "median ms each", "MiB each", "threads each", "idle, % of a core")]
    with running_cluster(home / "cluster") as cluster:
        empty = Cost.when_idle(cluster)
        source, expected = attached_source(cluster, home)
        times: list[float] = []
        for count in COUNTS:
            times += [branch(cluster, source, f"branch-{number}", expected) for number in range(len(times), count)]
            cost = Cost.when_idle(cluster)
            for volume in volumes_of(cluster):
                if (volume["state"], volume["robustness"], len(volume["replicas"])) != ("attached", "healthy", 3):
                    raise SystemExit(f"{volume['name']} is not whole and attached: {volume['reason']}")
                check_read(volume["endpoint"], expected)
            table.append((str(count), f"{sum(times):.1f}", f"{1000 * median(times):.0f}",
                          f"{(cost.mib - empty.mib) / count:.2f}", f"{(cost.threads - empty.threads) / count:.2f}",
                          f"{100 * cost.share_of_core:.1f}"))
    return table


def branch_time(home: Path, runs: int) -> Table:
    """From `volume create --mode linked` through `volume attach` to a verified read, for 100 branches."""
    table: Table = [("clients at once", "100 branches, s", "median ms each")]
    for clients in 1, CLIENTS_AT_ONCE:
        totals, times = [], []
        for run in range(runs):
            with running_cluster(home / f"cluster-{clients}-{run}") as cluster, ThreadPoolExecutor(clients) as pool:
                source, expected = attached_source(cluster, home)
                start = time.perf_counter()
                made = [pool.submit(branch, cluster, source, f"branch-{number}", expected) for number in range(100)]
                times += [each.result() for each in made]
                totals.append(time.perf_counter() - start)
        table.append((str(clients), with_range(totals), f"{1000 * median(times):.0f}"))
    return table


def fragmented_source(home: Path, runs: int) -> Table:
    """As first-read, with a cold cache and a detached source."""
    offsets = list(range(0, EXTENTS * 2 * BLOCK, 2 * BLOCK))
    write_runs(home / "image.img", 4 * GIB, offsets, BLOCK)
    with open(home / "image.img", "rb") as image:
        expected = os.pread(image.fileno(), BLOCK, offsets[-1])
    with running_cluster(home / "cluster") as cluster:
        source = add_source(cluster, "source", home / "image.img")
        return [("mode", f"first read of {EXTENTS:,} extents, s"),
                *((mode, with_range([seconds_to_first_read(cluster, source, mode, offsets[-1], expected)
                                     for _ in range(runs)])) for mode in ("linked", "lazy"))]


def crash_recovery(home: Path, runs: int) -> Table:
    """From killing one node's data plane until each of 100 branches is served again, and until each is healthy."""
    served: list[float] = []
    healthy: list[float] = []
    with running_cluster(home / "cluster") as cluster:
        source, expected = attached_source(cluster, home)
        for number in range(100):
            branch(cluster, source, f"branch-{number}", expected)
        for run in range(runs):
            victim = volumes_of(cluster)[0]["replicas"][run % 3]["pid"]
            os.kill(victim, 9)
            start = time.perf_counter()
            for times, is_back in (
                    (served, lambda it: it["endpoint"] and it["engine"]["pid"] != victim),
                    (healthy, lambda it: it["robustness"] == "healthy"
                     and all(each["pid"] not in (0, victim) for each in it["replicas"]))):
                while not all(map(is_back, volumes_of(cluster))):
                    time.sleep(0.1)
                times.append(time.perf_counter() - start)
            for volume in volumes_of(cluster):
                check_read(volume["endpoint"], expected)
    return [("all served, s", "all healthy, s"), (with_range(served), with_range(healthy))]
