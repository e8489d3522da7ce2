"""What the manager costs. Each returns a table, with its headings first."""

import os
import shutil
import signal
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from cluster import DROVER, Cluster, running_cluster, running_etcd
from contenders import prepared
from report import Table, with_range
from rig import HOST, daemon, next_port, processor_seconds, run
from workloads import MIB, WORKLOADS, write_runs

IDLE_VOLUMES = 100
IDLE_SECONDS = 30


def managed_clone(cluster: Cluster, state: str) -> float:
    cluster.cli("volume", state, "source")
    cluster.settle()
    seconds = cluster.seconds_for("volume", "clone", "source", "copy", "--wait")
    cluster.cli("volume", "delete", "copy", "--wait")
    cluster.settle()
    return seconds


def clone_overhead(home: Path, runs: int) -> Table:
    """`volume clone --wait` of three replicas, against `snapshot clone` between engines that are already running."""
    table: Table = [("workload", "engine alone s", "attached source s", "adds s", "detached source s", "adds s")]
    for name in "vast", "filesystem":
        folder = home / name
        engine = prepared(WORKLOADS[name].make, folder)
        with running_cluster(folder / "cluster") as cluster:
            cluster.cli("volume", "import", "source", engine.image)
            cluster.cli("snapshot", "create", "source", "imported")
            alone, attached, detached = [], [], []
            for _ in range(runs):
                alone.append(engine.fill(folder / "target").seconds)
                shutil.rmtree(folder / "target")
                attached.append(managed_clone(cluster, "attach"))
                detached.append(managed_clone(cluster, "detach"))
        base = median(alone)
        figures = base, median(attached), median(attached) - base, median(detached), median(detached) - base
        table.append((name, *(f"{each:.2f}" for each in figures)))
        shutil.rmtree(folder)
    return table


def idle_cost(home: Path, runs: int) -> Table:
    """The processor time of `drover up`, which is the manager and three agents, and of the data planes."""
    table: Table = [(f"{IDLE_VOLUMES} volumes", "manager and agents, % of a core", "replicas and controllers, %")]
    with running_cluster(home) as cluster:
        for number in range(IDLE_VOLUMES):
            cluster.cli("volume", "create", f"idle-{number}", "--size", "1GiB", "--wait")
        for state in "detach", "attach":
            for number in range(IDLE_VOLUMES):
                cluster.cli("volume", state, f"idle-{number}")
            parts = [part for each in cluster.volumes() for part in [*each["replicas"], each.get("engine", {})]]
            groups = [cluster.pid], list({part["pid"] for part in parts if part.get("pid")})
            before = [sum(map(processor_seconds, pids)) for pids in groups]
            time.sleep(IDLE_SECONDS)
            used = [sum(map(processor_seconds, pids)) - start for pids, start in zip(groups, before)]
            table.append((f"{state}ed", *(f"{100 * each / IDLE_SECONDS:.1f}" for each in used)))
    return table


def seconds_without_leader(home: Path, how: signal.Signals) -> float:
    """From a fault in the middle of a clone of one second, until the other manager has completed that."""
    first, second, agent = (next_port() for _ in range(3))
    with ExitStack() as stack:
        def start(port: int, *words: str | Path) -> Cluster:
            return Cluster(f"{HOST}:{port}",
                           stack.enter_context(daemon([DROVER, *words, "--listen", f"{HOST}:{port}"], port)))
        store = stack.enter_context(running_etcd(home))
        leader = start(first, "manager", "--store", store)
        start(agent, "agent", "--name=a", "--data-dir", home / "a", f"--manager={HOST}:{first},{HOST}:{second}")
        write_runs(home / "image.img", 64 * MIB, [0], MIB)
        leader.cli("volume", "create", "source", "--size=64MiB", "--replicas=1", "--wait")
        run(["nbdcopy", home / "image.img", leader.cli("volume", "attach", "source")])
        other = start(second, "manager", "--store", store)
        other.cli("volume", "clone", "source", "copy", "--rate=1MiB")
        time.sleep(0.5)
        os.kill(leader.pid, how)
        began = time.perf_counter()
        other.cli("volume", "clone", "source", "copy", "--rate=1MiB", "--wait")
        seconds = time.perf_counter() - began
        os.kill(leader.pid, signal.SIGKILL)
        other.cli("volume", "delete", "copy", "--wait")
        other.cli("volume", "detach", "source")
    return seconds


def failover(home: Path, runs: int) -> Table:
    table: Table = [("the leader is", "seconds")]
    for name, how in ("killed", signal.SIGKILL), ("paused", signal.SIGSTOP):
        times = []
        for _ in range(runs):
            with tempfile.TemporaryDirectory(dir=home) as folder:
                times.append(seconds_without_leader(Path(folder), how))
        table.append((name, with_range(times)))
    return table
