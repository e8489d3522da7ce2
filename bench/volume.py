"""A running Drover volume."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from hosts import LOOPBACK, Host
from rig import HOST, Command, daemon, next_port, run

ENGINE = Path("build/bin/drover-engine").absolute()
FIRST_ENGINE = Path(os.environ.get("DROVER_PEERS", "/nonexistent"), "release-1/drover-engine").absolute()


@dataclass(frozen=True)
class Volume:
    url: str
    uri: str
    pids: list[int]
    engine: Path = ENGINE

    def command(self, *words: str) -> Command:
        return [self.engine, "--url", self.url, *words]

    def cli(self, *words: str) -> str:
        return run(self.command(*words))


@contextmanager
def running_qemu_nbd(image: Path, size: int) -> Iterator[str]:
    """The peer for a guest's I/O, on a new thin raw file. Yields its URI."""
    with image.open("wb") as file:
        file.truncate(size)
    port = next_port()
    with daemon(["qemu-nbd", "--persistent", "--format", "raw", "--cache", "writeback", "--bind", HOST,
                 "--port", str(port), image], port):
        yield f"nbd://{HOST}:{port}"


@contextmanager
def running_replica(directory: Path, size: int, host: Host = LOOPBACK,
                    engine: Path = ENGINE) -> Iterator[tuple[str, int]]:
    """Yields its address and pid."""
    port = next_port()
    command: Command = [*host.prefix, engine, "replica", directory, "--size", str(size), "--insecure",
                        "--listen", f"{host.address}:{port}"]
    with daemon(command, port, host.address) as pid:
        yield f"tcp://{host.address}:{port}", pid


@contextmanager
def running_controller(replicas: Sequence[tuple[str, int]], engine: Path = ENGINE) -> Iterator[Volume]:
    port = next_port()
    serve: Command = [engine, "controller", "vol", "--listen", f"{HOST}:{port}", "--nbd", f"{HOST}:{port + 1}",
                      *(f"--replica={address}" for address, _ in replicas)]
    with daemon(serve, port) as controller:
        yield Volume(f"{HOST}:{port}", f"nbd://{HOST}:{port + 1}", [controller, *(pid for _, pid in replicas)], engine)


@contextmanager
def running_volume(directories: Sequence[Path], size: int, hosts: Sequence[Host] = (),
                   engine: Path = ENGINE) -> Iterator[Volume]:
    """The controller runs here, and the replicas on `hosts` if there are any."""
    with ExitStack() as stack:
        replicas = [stack.enter_context(running_replica(directory, size, host, engine))
                    for directory, host in zip(directories, hosts or [LOOPBACK] * len(directories))]
        yield stack.enter_context(running_controller(replicas, engine))
