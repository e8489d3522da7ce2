"""Many volumes in one data-plane process. Each returns a table, with its headings first."""

import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import nbd  # type: ignore

from guest_scenarios import medians
from report import Table
from rig import HOST, Command, daemon, next_port, process_figure, processor_seconds, run
from scenarios import fio
from volume import ENGINE, Volume
from workloads import GIB, MIB

VOLUMES = 100
IDLE_SECONDS = 30
STALLED_CLIENTS = 48
NEIGHBOUR_CLIENTS = 16


@dataclass(frozen=True)
class DataPlane:
    address: str
    pid: int

    def host(self, name: str, directories: Sequence[Path], size: int) -> Volume:
        ports = [next_port() for _ in directories]
        for directory, port in zip(directories, ports):
            run([ENGINE, "replica", directory, "--size", str(size), "--listen", f"{HOST}:{port}",
                 "--data-plane", self.address])
        port = next_port()
        run([ENGINE, "controller", name, "--listen", f"{HOST}:{port}", "--nbd", f"{HOST}:{port + 1}",
             "--engine-replica-timeout=600", "--data-plane", self.address,
             *(f"--replica=tcp://{HOST}:{each}" for each in ports)])
        return Volume(f"{HOST}:{port}", f"nbd://{HOST}:{port + 1}", [self.pid])

    def status(self, field: str) -> int:
        return process_figure(self.pid, "status", field)


@contextmanager
def running_data_plane(*environment: str) -> Iterator[DataPlane]:
    port = next_port()
    with daemon(["env", *environment, ENGINE, "data-plane", "--listen", f"{HOST}:{port}"], port) as pid:
        yield DataPlane(f"{HOST}:{port}", pid)


@contextmanager
def in_background(command: Command) -> Iterator[None]:
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield
    finally:
        process.terminate()
        process.wait()


def hosting_cost(home: Path, runs: int) -> Table:
    """Idle volumes of three replicas, all in one process."""
    with running_data_plane() as plane:
        empty = plane.status("VmRSS")
        for number in range(VOLUMES):
            plane.host(f"vol{number}", [home / f"{number}-{index}" for index in range(3)], GIB)
        time.sleep(10)
        before = processor_seconds(plane.pid)
        time.sleep(IDLE_SECONDS)
        share = (processor_seconds(plane.pid) - before) / IDLE_SECONDS
        return [("volumes", "threads", "MiB a volume", "of a core"),
                (str(VOLUMES), str(plane.status("Threads")), f"{(plane.status('VmRSS') - empty) / 1024 / VOLUMES:.2f}",
                 f"{share:.1%}")]


def latencies(volume: Volume) -> list[float]:
    """The median and the 99th percentile of reads, and then of writes, in microseconds."""
    figures = []
    for pattern, direction in ("randread", "read"), ("randwrite", "write"):
        job = fio(volume.uri, f"--rw={pattern}", "--bs=4k", "--iodepth=1", "--time_based", "--runtime=3")
        figures += [job[direction]["clat_ns"]["percentile"][key] / 1000 for key in ("50.000000", "99.000000")]
    return figures


@contextmanager
def in_trouble(paused: Volume, hung: Volume, disk: Path, pauses: Path) -> Iterator[None]:
    """Holds one volume in a snapshot's pause and freezes the other's filesystem, with clients writing to both."""
    with ExitStack() as clients:
        handles = [nbd.NBD() for _ in range(2 * NEIGHBOUR_CLIENTS)]
        for number, handle in enumerate(handles):
            handle.connect_uri((paused, hung)[number % 2].uri)
        (pauses / "snapshot").write_text("0")
        clients.enter_context(in_background(paused.command("snapshot", "create")))
        while not list(pauses.glob("snapshot.*")):
            time.sleep(0.01)
        run(["/sbin/fsfreeze", "--freeze", disk])
        try:
            data = nbd.Buffer.from_bytearray(bytearray(b"x" * 4096))
            for number, handle in enumerate(handles):
                for request in range(16):
                    handle.aio_pwrite(data, (number * 16 + request) * 4096)
            time.sleep(0.5)
            yield
        finally:
            run(["/sbin/fsfreeze", "--unfreeze", disk])
            (pauses / "snapshot").unlink()
        for handle in handles:
            handle.flush()
            handle.shutdown()


def neighbours(home: Path, runs: int) -> Table:
    """4 KiB requests at depth 1 to one volume, beside a paused one and one whose disk hangs."""
    disk, pauses = home / "disk", home / "pauses"
    disk.mkdir()
    pauses.mkdir()
    run(["/sbin/mkfs.ext4", "-q", home / "disk.img", "1G"])
    run(["mount", "-o", "loop", home / "disk.img", disk])
    try:
        with running_data_plane(f"DROVER_PAUSE_DIR={pauses}") as plane:
            paused, hung, third = (plane.host(name, [folder / f"{name}-{index}" for index in range(3)], 256 * MIB)
                                   for name, folder in (("paused", home), ("hung", disk), ("third", home)))
            fio(third.uri, "--rw=write", "--bs=1M", "--end_fsync=1")
            alone, beside = [], []
            for _ in range(runs):
                alone.append(latencies(third))
                with in_trouble(paused, hung, disk, pauses):
                    beside.append(latencies(third))
    finally:
        run(["umount", disk])
    names = "read, median", "read, 99th percentile", "write, median", "write, 99th percentile"
    return [("µs", "idle neighbours", "paused and hung neighbours", "ratio"),
            *((name, f"{calm:.0f}", f"{troubled:.0f}", f"{troubled / calm:.2f}x")
              for name, calm, troubled in zip(names, medians(alone), medians(beside)))]


def stalled_readers(home: Path, runs: int) -> Table:
    """Clients that each ask for four reads of 32 MiB, and never take the replies."""
    table: Table = [("stalled clients", "on volumes", "peak MiB added", "another client's 32 MiB read, s")]
    for count in 1, STALLED_CLIENTS:
        with running_data_plane() as plane:
            volumes = [plane.host(f"vol{number}", [home / f"{count}-{number}"], 32 * MIB) for number in range(count)]
            for volume in volumes:
                fio(volume.uri, "--rw=write", "--bs=1M")
            before = plane.status("VmRSS")
            sink, handles = nbd.Buffer(32 * MIB), [nbd.NBD() for _ in range(STALLED_CLIENTS + 1)]
            for number, handle in enumerate(handles):
                handle.connect_uri(volumes[number % count].uri)
            for handle in handles[1:] * 4:
                handle.aio_pread(sink, 0)
            time.sleep(1)
            start = time.perf_counter()
            for offset in range(0, 32 * MIB, MIB):
                handles[0].pread(MIB, offset)
            served = time.perf_counter() - start
            time.sleep(10)
            table.append((str(STALLED_CLIENTS), str(count), f"{(plane.status('VmHWM') - before) / 1024:.0f}",
                          f"{served:.2f}"))
            handles.clear()
    return table
