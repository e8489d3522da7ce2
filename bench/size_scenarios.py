"""How a clone's cost follows what it copies. Each returns a table, with its headings first."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from contenders import SNAPSHOT, Drover, prepared
from report import Table, with_range
from rig import Sample, run
from scenarios import fill_in_layers
from volume import ENGINE, running_volume
from workloads import GIB, MIB, WORKLOADS, scatter_blocks, write_runs

FEW_EXTENTS, MANY_EXTENTS = 50_000, 500_000


def with_data(runs: int, home: Path) -> Drover:
    return prepared(lambda path: write_runs(path, 4 * GIB, [run * 96 * MIB for run in range(runs)], 64 * MIB), home)


def with_extents(count: int, home: Path) -> Drover:
    return prepared(lambda path: scatter_blocks(path, 4 * GIB * count // FEW_EXTENTS, count), home)


def with_layers(count: int, home: Path) -> Drover:
    """1 GiB, scattered over them."""
    home.mkdir()
    with running_volume([home / "source"], GIB) as volume:
        fill_in_layers(volume, count, home / "writes")
        volume.cli("snapshot", "create", SNAPSHOT)
    run([ENGINE, "dump", home / "source", "--output", home / "image.img"])
    return Drover(home / "image.img", home / "source")


GROWTHS: dict[str, tuple[Callable[[int, Path], Drover], int]] = {
    "data, to 2.5 GiB": (with_data, 4), "extents, to 500,000": (with_extents, FEW_EXTENTS),
    "layers, to 100": (with_layers, 10)}


def tenfold(home: Path, runs: int) -> Table:
    table: Table = [("ten times the", "before s", "after s", "ratio", "peak MiB before", "after", "bytes an extent",
                     "first data s")]
    for name, (make, count) in GROWTHS.items():
        sources = [make(count * factor, home / str(factor)) for factor in (1, 10)]
        turns = [[source.timed_copy() for source in sources] for _ in range(runs)]
        small, large = ([turn[index] for turn in turns] for index in (0, 1))
        times = [[each.seconds for each in samples] for samples in (small, large)]
        peaks = [max(each.peak_resident_bytes or 0 for each in samples) for samples in (small, large)]
        table.append((name, *map(with_range, times), f"{median(times[1]) / median(times[0]):.1f}x",
                      *(f"{peak / MIB:.0f}" for peak in peaks),
                      f"{(peaks[1] - peaks[0]) / (MANY_EXTENTS - FEW_EXTENTS):.0f}" if make is with_extents else "",
                      f"{max(each.seconds_to_first_data or 0 for each in large):.2f}"))
        for source in sources:
            shutil.rmtree(source.home.parent)
    return table


def clone_on(disk: Path, source: Drover) -> tuple[Sample, int]:
    """With the space that it took."""
    run(["sync", "--file-system", disk])
    before = shutil.disk_usage(disk).used
    sample = source.fill(disk / "target")
    added = shutil.disk_usage(disk).used - before
    source.verify_replica(disk / "target", source.image.with_name("dump.img"))
    shutil.rmtree(disk / "target")
    return sample, added


def reflinks(home: Path, runs: int) -> Table:
    """Source and target on one filesystem, on a loop device with direct I/O."""
    table: Table = [("filesystem", "workload", "seconds", "MiB on the wire", "MiB of space")]
    disk, file, image = home / "disk", home / "disk.img", home / "image.img"
    disk.mkdir()
    for name in "dense", "fragmented":
        WORKLOADS[name].make(image)
        for kind in "xfs", "btrfs":
            write_runs(file, 8 * GIB, [], 0)
            run([f"/sbin/mkfs.{kind}", "-q", file])
            run(["mount", "-o", "loop", file, disk])
            try:
                run(["/sbin/losetup", "--direct-io=on", run(["findmnt", "-no", "SOURCE", disk]).strip()])
                source = Drover(image, disk / "source")
                source.prepare()
                samples, spaces = zip(*map(partial(clone_on, disk), [source] * runs))
            finally:
                run(["umount", disk])
            table.append((kind, name, with_range([each.seconds for each in samples]),
                          f"{max(each.wire_bytes for each in samples) / MIB:.2f}", f"{max(spaces) / MIB:.0f}"))
    return table
