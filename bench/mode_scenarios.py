"""Linked, lazy and shallow clones. Each returns a table, with its headings first."""

import json
import os
import time
from pathlib import Path
from statistics import median

import nbd  # type: ignore

from cluster import DROVER, Cluster, running_cluster
from report import Table
from rig import make_caches_cold, run
from workloads import BLOCK, GIB, KIB, MIB, WORKLOADS, write_runs

MODES = "linked", "lazy", "shallow"
RUN = 4 * MIB
LINKED_CLONES = 100


def add_source(cluster: Cluster, name: str, image: Path) -> str:
    """A detached volume of three replicas, and a snapshot whose checksums have been taken."""
    cluster.cli("volume", "import", name, image)
    cluster.cli("volume", "attach", name)
    cluster.cli("snapshot", "create", name, "image")
    for replica in json.loads(cluster.cli("volume", "get", name, "-o", "json"))["replicas"]:
        with open(Path(replica["directory"], "volume-snap-image.img.sums"), "rb") as sums:
            while os.pread(sums.fileno(), 8, 0) != b"DROVSUM1":
                time.sleep(0.1)
    cluster.cli("volume", "detach", name)
    cluster.settle()
    return f"snap://{name}/image"


def start_cold(cluster: Cluster) -> float:
    cluster.settle()
    make_caches_cold()
    for program in DROVER, DROVER.with_name("drover-engine"):  # The data starts cold; the programs need not.
        run([program, "--help"])
    return time.perf_counter()


def verify(cluster: Cluster, volume: str, image: Path) -> None:
    """By way of a file, since qemu-img asks an NBD server about each extent on its own."""
    exported = image.with_name("exported.img")
    cluster.cli("volume", "export", volume, exported)
    run(["qemu-img", "compare", "-f", "raw", "-F", "raw", image, exported])
    exported.unlink()


def seconds_to_first_read(cluster: Cluster, source: str, mode: str, offset: int, expected: bytes) -> float:
    start = start_cold(cluster)
    cluster.cli("volume", "create", "copy", "--from", source, "--mode", mode, "--wait")
    client = nbd.NBD()
    client.connect_uri(cluster.cli("volume", "attach", "copy"))
    if client.pread(len(expected), offset) != expected:
        raise SystemExit(f"the {mode} clone differs from its source")
    seconds = time.perf_counter() - start
    client.shutdown()
    cluster.cli("volume", "delete", "copy", "--wait")
    return seconds


def first_read(home: Path, runs: int) -> Table:
    """From `volume create` through `volume attach` to a verified read of the source's last block of data."""
    counts = 50, 500
    samples: dict[tuple[str, int], list[float]] = {(mode, count): [] for mode in MODES for count in counts}
    with running_cluster(home / "cluster") as cluster:
        sources = {}
        for count in counts:
            offsets = [index * (4 * GIB // RUN // count) * RUN for index in range(count)]
            write_runs(home / "image.img", 4 * GIB, offsets, RUN)
            with open(home / "image.img", "rb") as image:
                last = offsets[-1] + RUN - BLOCK
                sources[count] = add_source(cluster, f"source-{count}", home / "image.img"), last, os.pread(
                    image.fileno(), BLOCK, last)
        for _ in range(runs):
            for (mode, count), taken in samples.items():
                source, offset, expected = sources[count]
                taken.append(seconds_to_first_read(cluster, source, mode, offset, expected))
    table: Table = [("mode", *(f"{count * RUN // MIB} MiB of data, s" for count in counts), "ratio")]
    for mode in MODES:
        small, large = (samples[mode, count] for count in counts)
        table.append((mode, *(f"{median(each):.2f} ({min(each):.2f}-{max(each):.2f})" for each in (small, large)),
                      f"{median(large) / median(small):.2f}x"))
    return table


def disk_bytes(folder: Path) -> int:
    return int(run(["du", "--summarize", "--block-size=1", folder]).split()[0])


def linked_space(home: Path, runs: int) -> Table:
    """What the whole data directory grows by, the manager's store and the logs included."""
    WORKLOADS["filesystem"].make(home / "image.img")
    with running_cluster(home / "cluster") as cluster:
        source = add_source(cluster, "source", home / "image.img")
        before, start = disk_bytes(home / "cluster"), time.perf_counter()
        for number in range(LINKED_CLONES):
            cluster.cli("volume", "create", f"copy-{number}", "--from", source, "--mode", "linked", "--wait")
        seconds = time.perf_counter() - start
        cluster.settle()
        added = disk_bytes(home / "cluster") - before
        replicas = sum(len(each["replicas"]) for each in cluster.volumes() if each["name"] != "source")
        verify(cluster, f"copy-{LINKED_CLONES - 1}", home / "image.img")
    return [("linked clones", "replicas", "KiB a replica", "s a clone"),
            (str(LINKED_CLONES), str(replicas), f"{added / replicas / KIB:.0f}", f"{seconds / LINKED_CLONES:.2f}")]


def seconds_to_independence(cluster: Cluster, source: str, mode: str, replicas: int, image: Path) -> float:
    start = start_cold(cluster)
    cluster.cli("volume", "create", "copy", "--from", source, "--mode", mode, "--replicas", str(replicas), "--wait")
    cluster.cli("volume", "flatten", "copy", "--wait")
    cluster.cli("volume", "update", "copy", "--replicas", str(replicas), "--wait")
    seconds = time.perf_counter() - start
    verify(cluster, "copy", image)
    cluster.cli("volume", "delete", "copy", "--wait")
    return seconds


def flatten(home: Path, runs: int) -> Table:
    """From `volume create` until every replica is whole and relies on no other volume."""
    table: Table = [("workload", "replicas", "full copy s", "linked s", "ratio", "lazy s", "ratio")]
    for name in "filesystem", "fragmented":
        image = home / f"{name}.img"
        WORKLOADS[name].make(image)
        with running_cluster(home / name) as cluster:
            source = add_source(cluster, "source", image)
            for replicas in 1, 3:
                turns = [[seconds_to_independence(cluster, source, mode, replicas, image)
                          for mode in ("full-copy", "linked", "lazy")] for _ in range(runs)]
                full, linked, lazy = (median(turn[index] for turn in turns) for index in range(3))
                table.append((name, str(replicas), f"{full:.2f}", f"{linked:.2f}", f"{linked / full:.2f}x",
                              f"{lazy:.2f}", f"{lazy / full:.2f}x"))
    return table
