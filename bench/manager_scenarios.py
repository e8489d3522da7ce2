"""What the manager costs. Each returns a table, with its headings first."""

import shutil
import time
from pathlib import Path
from statistics import median

from cluster import Cluster, processor_seconds, running_cluster
from contenders import Drover
from report import Table
from workloads import WORKLOADS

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
        folder.mkdir()
        WORKLOADS[name].make(folder / "image.img")
        engine = Drover(folder / "image.img", folder / "engine")
        engine.prepare()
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
    """The processor time of `drover up`, which is the manager and three agents, and of the volumes' own processes."""
    table: Table = [(f"{IDLE_VOLUMES} volumes", "manager and agents, % of a core", "replicas and controllers, %")]
    with running_cluster(home) as cluster:
        for number in range(IDLE_VOLUMES):
            cluster.cli("volume", "create", f"idle-{number}", "--size", "1GiB", "--wait")
        for state in "detach", "attach":
            for number in range(IDLE_VOLUMES):
                cluster.cli("volume", state, f"idle-{number}")
            parts = [part for each in cluster.volumes() for part in [*each["replicas"], each.get("engine", {})]]
            groups = [cluster.pid], [part["pid"] for part in parts if part.get("pid")]
            before = [sum(map(processor_seconds, pids)) for pids in groups]
            time.sleep(IDLE_SECONDS)
            used = [sum(map(processor_seconds, pids)) - start for pids, start in zip(groups, before)]
            table.append((f"{state}ed", *(f"{100 * each / IDLE_SECONDS:.1f}" for each in used)))
    return table
