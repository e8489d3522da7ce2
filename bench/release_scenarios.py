"""This build against the first release's, in turn, on the same disk. Each returns a table, with its headings first."""

import json
import os
import random
import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory

from contenders import Drover, Rebuild
from guest_scenarios import LOADS, requests_a_second
from report import Table, with_range
from rig import link_limited_to, run
from scenarios import fio
from volume import ENGINE, FIRST_ENGINE, running_volume
from workloads import GIB, SEED, Workload, scatter_blocks

ENGINES = FIRST_ENGINE, ENGINE
RATIO_HEADINGS = "of its speed", "95% interval"
TURNS_PER_RUN = 4
MISSING: Table = [("skipped",), ("DROVER_PEERS names no folder that holds release-1/drover-engine",)]


def in_turn(runs: int, measure: Callable[[int], float]) -> Sequence[list[float]]:
    """The samples of each of the two engines. Neither always goes first."""
    samples: Sequence[list[float]] = [], []
    for turn in range(runs):
        for index in turn % 2, 1 - turn % 2:
            samples[index].append(measure(index))
    return samples


def speed_ratio(fast: Sequence[float], slow: Sequence[float]) -> tuple[str, str]:
    """The median of the ratios within each turn, which cancels the machine's drift, and its 95% bootstrap interval."""
    ratios = [above / below for above, below in zip(fast, slow)]
    rng = random.Random(SEED)
    cuts = quantiles([median(rng.choices(ratios, k=len(ratios))) for _ in range(2000)], n=40)
    return f"{median(ratios):.2f}x", f"{cuts[0]:.2f}-{cuts[-1]:.2f}"


def link_or_copy(source: str, target: str) -> None:
    """A snapshot's data, map and checksums never change."""
    name = Path(source).name
    if name.startswith("volume-snap-") and not name.endswith(".meta"):
        os.link(source, target)
    else:
        run(["cp", source, target])


def clones_against_release(workload: Workload, home: Path, runs: int) -> Table:
    if not FIRST_ENGINE.exists():
        return MISSING
    table: Table = [("workload", "copy", "first release, s", "this build, s", *RATIO_HEADINGS)]
    workload.make(home / "image.img")
    sources = home / "first-source", home / "source"
    Drover(home / "image.img", sources[0], FIRST_ENGINE).prepare()
    # Each needs a directory in its own format. Both read the same data, so neither has the luckier place on the disk.
    shutil.copytree(*sources, copy_function=link_or_copy)
    for kind, label in (Drover, "clone"), (Rebuild, "rebuild"):
        contenders = [kind(home / "image.img", source, engine) for source, engine in zip(sources, ENGINES)]
        with link_limited_to(workload.link):
            before, now = in_turn(runs, lambda index: contenders[index].timed_copy().seconds)
        table.append((workload.name, label, with_range(before), with_range(now), *speed_ratio(before, now)))
    return table


def io_samples(home: Path, replicas: int) -> dict[str, Sequence[list[float]]]:
    """A few turns of each load, on a new volume of each engine."""
    with TemporaryDirectory(dir=home) as name, ExitStack() as stack:
        folder = Path(name)
        uris = [stack.enter_context(running_volume([folder / f"{index}-{number}" for number in range(replicas)], GIB,
                                                   engine=engine)).uri for index, engine in enumerate(ENGINES)]
        # Together, or the first file gets the page cache's small folios, and a 4 KiB write to those is much cheaper.
        with ThreadPoolExecutor() as pool:
            for filling in [pool.submit(fio, uri, "--rw=write", "--bs=1M") for uri in uris]:
                filling.result()
        samples = {title: in_turn(TURNS_PER_RUN, lambda index: requests_a_second(uris[index], *load, seconds=1))
                   for title, load in LOADS.items()}
    return samples


def io_against_release(home: Path, runs: int) -> Table:
    """As the `io` scenario. Each run starts new processes, since luck in their placement lasts as long as they do."""
    if not FIRST_ENGINE.exists():
        return MISSING
    table: Table = [("requests a second", "replicas", "first release", "this build", *RATIO_HEADINGS)]
    for replicas in 1, 3:
        taken = [io_samples(home, replicas) for _ in range(runs)]
        for name in LOADS:
            before, now = ([rate for samples in taken for rate in samples[name][index]] for index in (0, 1))
            table.append((name, str(replicas), f"{median(before):.0f}", f"{median(now):.0f}",
                          *speed_ratio(now, before)))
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
