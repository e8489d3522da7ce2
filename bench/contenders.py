"""Each way of copying an image. Servers start, and results are compared, off the clock."""

import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hosts import LOOPBACK, Host
from rig import HOST, Command, Sample, daemon, make_caches_cold, measure, next_port, run
from volume import ENGINE, running_replica, running_volume
from workloads import MIB, data_extents

SNAPSHOT = "bench"


class Contender:
    name = ""

    def __init__(self, image: Path, home: Path) -> None:
        """`home` is a path of its own, for as long as it works on this image."""
        self.image = image
        self.size = image.stat().st_size
        self.home = home

    def prepare(self) -> None:
        pass

    def copy(self, scratch: Path) -> Sample:
        raise NotImplementedError

    def timed_copy(self) -> Sample:
        with tempfile.TemporaryDirectory(dir=self.home.parent) as scratch:
            return self.copy(Path(scratch))

    def empty_target(self, scratch: Path) -> Path:
        target = scratch / "target.img"
        with open(target, "wb") as file:
            file.truncate(self.size)
        return target

    def verify(self, copy: Path) -> None:
        run(["qemu-img", "compare", "-f", "raw", "-F", "raw", self.image, copy])


class Drover(Contender):
    name = "Drover"

    def __init__(self, image: Path, home: Path, engine: Path = ENGINE) -> None:
        super().__init__(image, home)
        self.engine = engine
        # The source's replicas, and where they run.
        self.directories, self.hosts = [home], list[Host]()
        self.target_host = LOOPBACK

    @contextmanager
    def volume(self, directory: Path) -> Iterator[tuple[str, list[int]]]:
        directories, hosts = (self.directories, self.hosts) if directory == self.home \
            else ([directory], [self.target_host])
        with running_volume(directories, self.size, hosts, self.engine) as volume:
            yield volume.url, volume.pids

    def prepare(self) -> None:
        run([self.engine, "import", self.image, self.home])
        with self.volume(self.home) as (url, _):
            run([self.engine, "--url", url, "snapshot", "create", SNAPSHOT])
            run([self.engine, "--url", url, "scrub"])  # Every run then finds the source with its checksums taken.

    def clone(self, program: Path, target: Path) -> Sample:
        with self.volume(self.home) as (source_url, source_pids), self.volume(target) as (url, pids):
            command: Command = [program, "--url", url, "snapshot", "clone", "--snapshot-name", SNAPSHOT,
                                "--from-controller-address", source_url]
            return measure(command, source_pids + pids)

    def fill(self, target: Path) -> Sample:
        return self.clone(self.engine, target)

    def verify_replica(self, directory: Path, dump: Path) -> None:
        run([ENGINE, "dump", directory, "--output", dump])
        self.verify(dump)
        dump.unlink()

    def copy(self, scratch: Path) -> Sample:
        sample = self.fill(scratch / "target")
        self.verify_replica(scratch / "target", scratch / "dump.img")
        return sample


def prepared(make: Callable[[Path], None], home: Path) -> Drover:
    """A source with the image that `make` writes."""
    home.mkdir(exist_ok=True)
    make(home / "image.img")
    source = Drover(home / "image.img", home / "source")
    source.prepare()
    return source


class Rebuild(Drover):
    name = "Drover rebuild"

    def fill(self, target: Path) -> Sample:
        with running_volume(self.directories, self.size, self.hosts, self.engine) as volume, \
                running_replica(target, self.size, self.target_host, self.engine) as (address, pid):
            sample = measure(volume.command("add-replica", address), [*volume.pids, pid])
            volume.cli("rm-replica", address)
            return sample


class Longhorn(Drover):
    name = "Longhorn"
    program = Path(os.environ.get("DROVER_PEERS", "/nonexistent"), "longhorn").absolute()

    @contextmanager
    def volume(self, directory: Path) -> Iterator[tuple[str, list[int]]]:
        replica, controller = next_port(), next_port()
        url, size = f"{HOST}:{controller}", str(self.size)
        directory.mkdir(exist_ok=True)
        store: Command = [self.program, "replica", directory, "--size", size, "--listen", f"{HOST}:{replica}"]
        serve: Command = [self.program, "controller", "vol", "--size", size, "--current-size", size, "--listen", url,
                          "--replica", f"tcp://{HOST}:{replica}"]
        with daemon(store, replica + 2) as first, daemon(serve, controller) as second:
            yield url, [first, second]

    def prepare(self) -> None:
        with self.volume(self.home) as (url, _):
            run([self.program, "--url", url, "snapshot", "create", SNAPSHOT])
        time.sleep(1)  # Its sync agent is a child that we cannot wait for.
        run(["cp", "--sparse=auto", self.image, self.home / f"volume-snap-{SNAPSHOT}.img"])

    def copy(self, scratch: Path) -> Sample:
        sample = self.clone(self.program, scratch / "target")
        self.verify(scratch / "target" / f"volume-snap-{SNAPSHOT}.img")
        return sample


class Nbdcopy(Contender):
    name = "nbdcopy"

    def copy(self, scratch: Path) -> Sample:
        target, port = self.empty_target(scratch), next_port()
        with daemon(["nbdkit", "--foreground", "--ipaddr", HOST, "--port", str(port), "file", target], port) as pid:
            sample = measure(["nbdcopy", "--destination-is-zero", "--flush", self.image, f"nbd://{HOST}:{port}"], [pid])
        self.verify(target)
        return sample


class QemuImg(Contender):
    name = "qemu-img"

    def copy(self, scratch: Path) -> Sample:
        target, port = self.empty_target(scratch), next_port()
        serve: Command = ["qemu-nbd", "--persistent", "--format", "raw", "--bind", HOST, "--port", str(port), target]
        with daemon(serve, port) as pid:
            sample = measure(["qemu-img", "convert", "-n", "--target-is-zero", "-W", "-f", "raw", "-O", "raw",
                              self.image, f"nbd://{HOST}:{port}"], [pid])
        self.verify(target)
        return sample


class DiskAlone(Contender):
    """fio reads the image's extents and writes the same ones to a new file, at once, by direct I/O."""

    name = "disk alone"

    def write_log(self, path: Path, file: str, action: str) -> None:
        lines = ["fio version 2 iolog", f"{file} add", f"{file} open"]
        for offset, length in data_extents(self.image):
            lines += (f"{file} {action} {offset + at} {min(MIB, length - at)}" for at in range(0, length, MIB))
        path.write_text("\n".join([*lines, f"{file} close", ""]))

    def copy(self, scratch: Path) -> Sample:
        (scratch / "source.img").symlink_to(self.image)
        self.write_log(scratch / "reads", "source.img", "read")
        self.write_log(scratch / "writes", self.empty_target(scratch).name, "write")
        make_caches_cold()
        report = run(["fio", "--output-format=json", "--ioengine=io_uring", "--direct=1", "--iodepth=64", "--bs=1M",
                      "--name=read", "--read_iolog=reads", "--name=write", "--read_iolog=writes"], cwd=scratch)
        start = time.perf_counter()
        os.sync()
        syncing = time.perf_counter() - start
        jobs = json.loads(report[report.index("{"):])["jobs"]
        return Sample(max(job[job["jobname"]]["runtime"] for job in jobs) / 1000 + syncing)
