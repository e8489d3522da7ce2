"""This build against the first release's, in turn, on the same disk. Each returns a table, with its headings first."""

import json
import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from contenders import Drover, Rebuild
from guest_scenarios import LOADS, requests_a_second
from report import Table, with_range
from rig import link_limited_to, run
from scenarios import fio
from volume import ENGINE, FIRST_ENGINE, running_volume
from workloads import GIB, WORKLOADS, scatter_blocks

ENGINES = FIRST_ENGINE, ENGINE
MISSING: Table = [("skipped",), ("DROVER_PEERS names no folder that holds release-1/drover-engine",)]


def in_turn(runs: int, measure: Callable[[int], float]) -> Sequence[list[float]]:
    """The samples of each of the two engines. Neither always goes first."""
    samples: Sequence[list[float]] = [], []
    for turn in range(runs):
        for index in turn % 2, 1 - turn % 2:
            samples[index].append(measure(index))
    return samples


def clones_against_release(home: Path, runs: int) -> Table:
    if not FIRST_ENGINE.exists():
        return MISSING
    table: Table = [("workload", "copy", "first release, s", "this build, s", "of its speed")]
    for name, workload in WORKLOADS.items():
        folder = home / name
        folder.mkdir()
        workload.make(folder / "image.img")
        # Both read the same files, so that neither has the luckier place on the disk.
        Drover(folder / "image.img", folder / "source", FIRST_ENGINE).prepare()
        for kind, label in (Drover, "clone"), (Rebuild, "rebuild"):
            contenders = [kind(folder / "image.img", folder / "source", engine) for engine in ENGINES]
            with link_limited_to(workload.link):
                before, now = in_turn(runs, lambda index: contenders[index].timed_copy().seconds)
            table.append((name, label, with_range(before), with_range(now), f"{median(before) / median(now):.2f}x"))
        shutil.rmtree(folder)
    return table


def io_against_release(home: Path, runs: int) -> Table:
    """As the `io` scenario."""
    if not FIRST_ENGINE.exists():
        return MISSING
    table: Table = [("requests a second", "replicas", "first release", "this build", "of its speed")]
    for count in 1, 3:
        with ExitStack() as stack:
            uris = [stack.enter_context(running_volume([home / f"{index}-{number}" for number in range(count)], GIB,
                                                       engine=engine)).uri for index, engine in enumerate(ENGINES)]
            for uri in uris:
                fio(uri, "--rw=write", "--bs=1M")
            for name, load in LOADS.items():
                samples = in_turn(runs, lambda index: requests_a_second(uris[index], *load))
                before, now = median(samples[0]), median(samples[1])
                table.append((name, str(count), f"{before:.0f}", f"{now:.0f}", f"{now / before:.2f}x"))
        for directory in home.iterdir():
            shutil.rmtree(directory)
    return table


def pause_against_extents(home: Path, runs: int) -> Table:
    """The pause of a snapshot whose head has many extents, all flushed."""
    if not FIRST_ENGINE.exists():
        return MISSING
    table: Table = [("extents", "first release, ms", "this build, ms")]
    for count in 2_000, 200_000:
        scatter_blocks(home / "image.img", 16 * GIB, count)

        def pause(index: int) -> float:
            run([ENGINES[index], "import", home / "image.img", home / "replica"])
            with running_volume([home / "replica"], 16 * GIB, engine=ENGINES[index]) as volume:
                taken = json.loads(volume.cli("snapshot", "create", "--json"))
            shutil.rmtree(home / "replica")
            return float(taken["pauseMicroseconds"]) / 1000
        table.append((str(count), *map(with_range, in_turn(runs, pause))))
    return table
