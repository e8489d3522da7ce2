"""Times a whole clone, from a cold cache until durable, in turn with its peers. Needs root and 12 GiB of disk."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import rig
from backup_scenarios import backup
from branch_scenarios import branch_cost, branch_time, crash_recovery, fragmented_source
from chart import as_svg
from contenders import Contender, DiskAlone, Drover, Longhorn, Nbdcopy, QemuImg, Rebuild
from data_plane_scenarios import hosting_cost, neighbours, stalled_readers
from durability_scenarios import checksum_memory, flushed_writes, resync_cost
from front_end_scenarios import front_end_cost, takeover
from guest_scenarios import guest_latency, volume_io
from link_scenarios import long_link, several_sources, tls
from manager_scenarios import clone_overhead, failover, idle_cost
from mode_scenarios import first_read, flatten, linked_space
from purge_scenarios import delete_snapshot
from release_scenarios import clones_against_release, io_against_release, pause_against_extents
from report import HEADINGS, Table, as_table, rows_for
from scale_scenarios import scale
from scenarios import deep_chain, snapshot_pause
from size_scenarios import reflinks, tenfold
from workloads import WORKLOADS, Workload

PEERS: dict[str, type[Contender]] = {
    "rebuild": Rebuild, "nbdcopy": Nbdcopy, "qemu-img": QemuImg, "disk": DiskAlone, "longhorn": Longhorn}
SCENARIOS: dict[str, Callable[[Path, int], Table]] = {
    "sources": several_sources, "delay": long_link, "tls": tls, "reflinks": reflinks, "tenfold": tenfold,
    "io": volume_io, "latency": guest_latency, "takeover": takeover, "front-end": front_end_cost,
    "flush": flushed_writes, "resync": resync_cost, "checksum-memory": checksum_memory,
    "pause": snapshot_pause, "chain": deep_chain, "manager": clone_overhead, "idle": idle_cost,
    "first-read": first_read, "linked-space": linked_space, "flatten": flatten, "backup": backup,
    "delete-snapshot": delete_snapshot, "failover": failover, "scale": scale,
    "branch-time": branch_time, "branch-cost": branch_cost, "many-extents": fragmented_source, "crash": crash_recovery,
    "hosting": hosting_cost, "neighbours": neighbours, "stalled-readers": stalled_readers,
    **{f"release-{name}": partial(clones_against_release, workload) for name, workload in WORKLOADS.items()},
    "release-io": io_against_release, "release-pause": pause_against_extents}
NAMES = [*WORKLOADS, *SCENARIOS]
# A peer that takes longer than this is not run again; its row shows one run.
SLOW_SECONDS = 30


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--runs", type=int, default=3, help="of each tool on each workload (default: 3)")
    parser.add_argument("--peer", action="append", choices=PEERS, help="run only these peers; may be repeated")
    parser.add_argument("--dir", type=Path, default=Path("build"), help="on the disk to measure (default: build)")
    parser.add_argument("--chart", type=Path, default=Path("build/clones.svg"), help="(default: build/clones.svg)")
    arguments = parser.parse_args()
    for name in arguments.workloads:
        if name not in NAMES:
            parser.error(f"unknown workload {name!r}; choose from {', '.join(NAMES)}")
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    if not arguments.dir.is_dir():
        parser.error(f"{arguments.dir} is not a directory")
    return arguments


def race(workload: Workload, kinds: list[type[Contender]], runs: int, home: Path) -> dict[str, list[rig.Sample]]:
    note(f"{workload.name}: making the image")
    image = home / "image.img"
    workload.make(image)
    contenders = [kind(image, home / kind.name) for kind in kinds if not (workload.link and kind is DiskAlone)]
    for contender in contenders:
        contender.prepare()
    samples: dict[str, list[rig.Sample]] = {contender.name: [] for contender in contenders}
    with rig.link_limited_to(workload.link):
        for turn in range(runs):
            first = turn % len(contenders)  # No tool always follows the same one.
            for contender in contenders[first:] + contenders[:first]:
                taken = samples[contender.name]
                if taken and taken[0].seconds > SLOW_SECONDS and type(contender) is not Drover:
                    continue
                taken.append(contender.timed_copy())
                note(f"{workload.name}: {contender.name} took {taken[-1].seconds:.2f} s")
    return samples


def main() -> None:
    arguments = parse_arguments()
    if not rig.ISOLATED or not rig.can_drop_caches():
        raise SystemExit("bench/run needs root, to drop the page cache and to make a private network")
    kinds: list[type[Contender]] = [Drover, *(PEERS[name] for name in dict.fromkeys(arguments.peer or PEERS))]
    if Longhorn in kinds and not Longhorn.program.exists():
        note("Longhorn is skipped: DROVER_PEERS names no folder that holds `longhorn`")
        kinds.remove(Longhorn)
    races = {}
    for name in arguments.workloads or NAMES:
        with tempfile.TemporaryDirectory(prefix="bench-", dir=arguments.dir.absolute()) as home:
            if name in WORKLOADS:
                races[name] = race(WORKLOADS[name], kinds, arguments.runs, Path(home))
            else:
                note(f"{name}: running")
                print(as_table(*SCENARIOS[name](Path(home), arguments.runs)), end="\n\n", flush=True)
    if races:
        arguments.chart.write_text(as_svg(races))
        print(as_table(HEADINGS, *(row for name, samples in races.items() for row in rows_for(name, samples))))
        print("\n\"Drover is\" gives that tool's median time over Drover's. Peak memory is of the largest process.")


if __name__ == "__main__":
    main()
