"""Clones over links that are slow, long, several or encrypted. Each returns a table, with its headings first."""

import os
import shutil
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from unittest import mock

from cluster import DROVER
from contenders import Drover, Rebuild, prepared
from hosts import HERE, Host, other_host
from report import Table, with_range
from rig import run
from volume import running_replica, running_volume
from workloads import WORKLOADS, data_extents

GIGABIT = 1e9 / 8


def add_replicas(source: Drover, hosts: list[Host]) -> None:
    """One more on each of the hosts after the first."""
    # The controller stops first, so that no replica is left stale.
    with ExitStack() as replicas, running_volume([source.home], source.size) as volume:
        for number in range(1, len(hosts)):
            source.directories.append(source.home.with_name(f"source-{number}"))
            volume.cli("add-replica", replicas.enter_context(running_replica(source.directories[-1], source.size))[0])
    source.hosts = hosts


def several_sources(home: Path, runs: int) -> Table:
    """The dense workload, with each source replica behind a link of its own."""
    table: Table = [("sources", "clone s", "against one", "of the links", "rebuild s", "against one")]
    clone = prepared(WORKLOADS["dense"].make, home)
    data_bytes = sum(length for _, length in data_extents(clone.image))
    with other_host() as first, other_host() as second, other_host() as third:
        clone.hosts, clone.target_host = [first], HERE
        alone: list[float] = []
        for links in (1,), (1, 1, 1), (1, 0.1, 1), (0.1, 1, 1):
            if len(links) > len(clone.hosts):
                add_replicas(clone, [first, second, third])
            for host, gigabits in zip(clone.hosts, links):
                host.limit_to(f"{gigabits}gbit")
            rebuild = Rebuild(clone.image, clone.home)
            rebuild.directories, rebuild.hosts, rebuild.target_host = clone.directories, clone.hosts, HERE
            times = [[each.timed_copy().seconds for _ in range(runs)] for each in (clone, rebuild)]
            alone = alone or [median(each) for each in times]
            gains = [f"{one / median(each):.2f}x" for one, each in zip(alone, times)]
            table.append((" + ".join(map(str, links)) + " Gbit/s", with_range(times[0]), gains[0],
                          f"{data_bytes / median(times[0]) / (sum(links) * GIGABIT):.1%}", with_range(times[1]),
                          gains[1]))
    return table


def long_link(home: Path, runs: int) -> Table:
    """The same link with and without a delay."""
    table: Table = [("workload", "link", "no delay s", "20 ms round trips s", "of the rate")]
    for name, rate in ("dense", None), ("dense", "1gbit"), ("filesystem", "1gbit"):
        source = prepared(WORKLOADS[name].make, home / name)
        source.target_host = HERE
        times: list[list[float]] = [[], []]
        with other_host(0) as near, other_host(20) as far:
            for host, taken in list(zip((near, far), times)) * runs:
                if rate:
                    host.limit_to(rate)
                source.hosts = [host]
                taken.append(source.timed_copy().seconds)
        table.append((name, rate or "unlimited", *map(with_range, times), f"{median(times[0]) / median(times[1]):.0%}"))
        shutil.rmtree(home / name)
    return table


def tls(home: Path, runs: int) -> Table:
    table: Table = [("workload", "plain s", "TLS s", "of the rate")]
    run([DROVER, "certs", home / "certs"])
    for name in "dense", "filesystem":
        source = prepared(WORKLOADS[name].make, home / name)
        plain, secured = [], []
        for _ in range(runs):
            plain.append(source.timed_copy().seconds)
            with mock.patch.dict(os.environ, DROVER_TLS_DIR=str(home / "certs/node")):
                secured.append(source.timed_copy().seconds)
        table.append((name, with_range(plain), with_range(secured), f"{median(plain) / median(secured):.2f}x"))
        shutil.rmtree(home / name)
    return table
