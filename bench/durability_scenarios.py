"""What flushes, checksums and a resync cost. Each returns a table, with its headings first."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from guest_scenarios import medians
from report import Table, with_range
from rig import process_figure, run
from scenarios import fio
from volume import ENGINE, FIRST_ENGINE, Volume, running_controller, running_qemu_nbd, running_replica, running_volume
from workloads import GIB, MIB

FLUSH_SECONDS = 2
TURNS_PER_RUN = 2
FLUSHED_WRITES = "--rw=randwrite", "--bs=8k", "--fsync=1"
# Far enough apart that each is in a region of its own, whatever keeps track of regions.
SCATTERED = "--rw=write:128M", "--bs=8k", "--size=512G", "--number_ios=4000"
# A replica has forgotten its write intents and its recent writes by then.
QUIET_SECONDS = 7
ENGINES = [ENGINE, FIRST_ENGINE] if FIRST_ENGINE.exists() else [ENGINE]
REPLICA_COUNTS = 1, 3


def is_healthy(volume: Volume) -> bool:
    return [line.split()[1] for line in volume.cli("ls-replica").splitlines()[1:]] == ["RW"] * len(volume.pids[1:])


@contextmanager
def servers(home: Path, size: int) -> Iterator[list[str]]:
    """The URIs of qemu-nbd on a thin raw file, and of a new volume for each replica count and engine."""
    with TemporaryDirectory(dir=home) as name, ExitStack() as stack:
        folder = Path(name)
        qemu = stack.enter_context(running_qemu_nbd(folder / "raw.img", size))
        volumes: list[Volume] = []
        for count, engine in product(REPLICA_COUNTS, ENGINES):
            directories = [folder / f"{len(volumes)}-{number}" for number in range(count)]
            volumes.append(stack.enter_context(running_volume(directories, size, engine=engine)))
        yield [qemu, *(volume.uri for volume in volumes)]
        if not all(map(is_healthy, volumes)):
            raise SystemExit("a volume has lost a replica, so its figures do not count")


def write_rate(uri: str, *flags: str) -> float:
    os.sync()
    return float(fio(uri, *flags)["write"]["iops"])


def on_written_blocks(home: Path) -> list[list[float]]:
    with servers(home, GIB) as uris:
        for uri in uris:
            fio(uri, "--rw=write", "--bs=1M", "--end_fsync=1")
        return [[write_rate(uri, *FLUSHED_WRITES, f"--runtime={FLUSH_SECONDS}", f"--randseed={turn}") for uri in uris]
                for turn in range(TURNS_PER_RUN)]


def on_new_blocks(home: Path) -> list[list[float]]:
    """fio visits no block twice, and each turn has a GiB of its own."""
    with servers(home, TURNS_PER_RUN * GIB) as uris:
        return [[write_rate(uri, *FLUSHED_WRITES, f"--runtime={FLUSH_SECONDS}", f"--offset={turn}G", "--size=1G")
                 for uri in uris] for turn in range(TURNS_PER_RUN)]


def on_scattered_blocks(home: Path) -> list[list[float]]:
    with servers(home, 512 * GIB) as uris:
        for uri in uris:
            fio(uri, *SCATTERED, "--end_fsync=1")
        turns = []
        for _ in range(TURNS_PER_RUN):
            time.sleep(QUIET_SECONDS)
            turns.append([write_rate(uri, *SCATTERED, "--fsync=1") for uri in uris])
        return turns


def flushed_writes(home: Path, runs: int) -> Table:
    """8 KiB writes, each followed by a flush. A ratio is the median of those within each turn."""
    table: Table = [("flushed writes a second", "replicas", "qemu-nbd", "Drover", "ratio", "first release's ratio")]
    for name, measure in (("already written", on_written_blocks), ("new", on_new_blocks),
                          ("scattered over 512 GiB", on_scattered_blocks)):
        turns = [turn for _ in range(runs) for turn in measure(home)]
        rates = medians(turns)
        ratios = medians([[rate / turn[0] for rate in turn] for turn in turns])
        for count, column in zip(REPLICA_COUNTS, range(1, len(rates), len(ENGINES))):
            earlier = f"{ratios[column + 1]:.2f}x" if len(ENGINES) > 1 else ""
            table.append((name, str(count), f"{rates[0]:.0f}", f"{rates[column]:.0f}", f"{ratios[column]:.2f}x",
                          earlier))
    return table


def bytes_read_by(pids: list[int]) -> int:
    """By system calls, and by the disk for them, so that neither the page cache nor io_uring hides any."""
    return sum(process_figure(pid, "io", field) for pid in pids for field in ("rchar", "read_bytes"))


def kill_under_a_write(volume: Volume) -> None:
    """The client stays connected, with its one write unflushed, until the controller is dead."""
    run(["/usr/bin/python3", "-m", "nbd", "-u", volume.uri, "-c",
         f"import os; h.pwrite(os.urandom(4096), {MIB}); os.kill({volume.pids[0]}, {int(signal.SIGKILL)})"])


def resync_cost(home: Path, runs: int) -> Table:
    """From the start of the next controller until three replicas serve."""
    table: Table = [("head", "seconds until healthy", "MiB read by the three replicas")]
    for size in GIB, 10 * GIB:
        with TemporaryDirectory(dir=home) as name, ExitStack() as stack:
            replicas = [stack.enter_context(running_replica(Path(name, str(number)), size)) for number in range(3)]
            pids = [pid for _, pid in replicas]
            with running_controller(replicas) as volume:
                fio(volume.uri, "--rw=write", "--bs=1M", "--iodepth=8", "--end_fsync=1")
            seconds, read = [], []
            for _ in range(runs):
                with running_controller(replicas) as volume:
                    time.sleep(QUIET_SECONDS)
                    kill_under_a_write(volume)
                before, start = bytes_read_by(pids), time.perf_counter()
                with running_controller(replicas) as volume:
                    while not is_healthy(volume):
                        time.sleep(0.02)
                    seconds.append(time.perf_counter() - start)
                    read.append(bytes_read_by(pids) - before)
        table.append((f"{size // GIB} GiB", with_range(seconds), f"{median(read) / MIB:.2f}"))
    return table


def checksum_memory(home: Path, _runs: int) -> Table:
    """One replica, after 4 KiB writes and then reads at so many places, each with a page of checksums of its own."""
    table: Table = [("volume", "places", "the replica's own memory, MiB")]
    for size, places in (64, 100), (4096, 100), (4096, 10_000):
        with TemporaryDirectory(dir=home) as name, running_volume([Path(name, "replica")], size * GIB) as volume:
            stride = size * 1024 // places
            for pattern in "write", "read":
                fio(volume.uri, f"--rw={pattern}:{stride}M", "--bs=4k", f"--number_ios={places}", "--end_fsync=1")
            table.append((f"{size} GiB", str(places),
                          f"{process_figure(volume.pids[1], 'status', 'RssAnon') / 1024:.1f}"))
    return table
