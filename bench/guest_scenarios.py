"""What a guest sees. Each returns a table, with its headings first."""

import json
import os
import shutil
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from contenders import SNAPSHOT, prepared
from report import Table
from rig import make_caches_cold
from scenarios import fio
from volume import Volume, running_qemu_nbd, running_volume
from workloads import GIB, MIB, write_runs

SECONDS = 2
LOADS = {"4 KiB random read, depth 32": ("randread", "4k", 32), "4 KiB random write, depth 32": ("randwrite", "4k", 32),
         "1 MiB sequential read, depth 8": ("read", "1M", 8), "1 MiB sequential write, depth 8": ("write", "1M", 8),
         "4 KiB random read, depth 1": ("randread", "4k", 1), "4 KiB random write, depth 1": ("randwrite", "4k", 1)}


def medians(turns: Sequence[Sequence[float]]) -> list[float]:
    return [median(column) for column in zip(*turns)]


def requests_a_second(uri: str, pattern: str, size: str, depth: int, seconds: int = SECONDS) -> float:
    os.sync()
    job = fio(uri, f"--rw={pattern}", f"--bs={size}", f"--iodepth={depth}", "--time_based", f"--runtime={seconds}")
    return float(job["read" if "read" in pattern else "write"]["iops"])


def volume_io(home: Path, runs: int) -> Table:
    """1 GiB that has been written, and lies in the page cache of each server."""
    table: Table = [("requests a second", "qemu-nbd", "1 replica", "ratio", "3 replicas", "ratio")]
    with running_qemu_nbd(home / "raw.img", GIB) as qemu, running_volume([home / "alone"], GIB) as one, \
            running_volume([home / str(number) for number in range(3)], GIB) as three:
        uris = qemu, one.uri, three.uri
        for uri in uris:
            fio(uri, "--rw=write", "--bs=1M")
        for name, load in LOADS.items():
            turns = [[requests_a_second(uri, *load) for uri in uris] for _ in range(runs)]
            peer, *ours = medians(turns)
            cells = (cell for rate in ours for cell in (f"{rate:.0f}", f"{rate / peer:.2f}x"))
            table.append((name, f"{peer:.0f}", *cells))
    return table


def slowest_hundredth(volume: Volume, depth: int) -> float:
    """Microseconds, for reads from the disk."""
    job = fio(volume.uri, "--rw=randread", "--bs=4k", f"--iodepth={depth}", "--ramp_time=1", "--runtime=3")
    return float(job["read"]["clat_ns"]["percentile"]["99.000000"]) / 1000


def beside_a_clone(volume: Volume, depth: int, target_directory: Path) -> tuple[float, float]:
    """With the clone's bytes a second meanwhile."""
    with running_volume([target_directory], 4 * GIB) as target, ThreadPoolExecutor() as pool:
        make_caches_cold()
        reading = pool.submit(slowest_hundredth, volume, depth)
        time.sleep(0.8)
        start = time.perf_counter()
        cloning = pool.submit(target.cli, "snapshot", "clone", "--snapshot-name", SNAPSHOT,
                              "--from-controller-address", volume.url)
        time.sleep(3)
        (status,) = json.loads(target.cli("snapshot", "clone-status")).values()
        rate = status["bytesDone"] / (time.perf_counter() - start)
        if status["state"] != "in_progress":
            raise SystemExit("the clone ended before the reads did")
        cloning.result()
    shutil.rmtree(target_directory)
    return reading.result(), rate


def guest_latency(home: Path, runs: int) -> Table:
    """4 KiB random reads of a full 4 GiB volume, from a cold cache."""
    table: Table = [("depth", "idle, 99th percentile µs", "during a clone", "ratio", "the clone's MiB/s")]
    source = prepared(lambda path: write_runs(path, 4 * GIB, list(range(0, 4 * GIB, 64 * MIB)), 64 * MIB), home)
    source.image.unlink()
    with running_volume([source.home], source.size) as volume:
        for depth in 1, 32:
            turns = []
            for _ in range(runs):
                make_caches_cold()
                turns.append((slowest_hundredth(volume, depth), *beside_a_clone(volume, depth, home / "target")))
            idle, busy, rate = medians(turns)
            table.append((str(depth), f"{idle:.0f}", f"{busy:.0f}", f"{busy / idle:.2f}x", f"{rate / MIB:.0f}"))
    return table
