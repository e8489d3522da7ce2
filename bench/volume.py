"""A running Drover volume."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from rig import HOST, Command, daemon, next_port, run

ENGINE = Path("build/bin/drover-engine").absolute()


@dataclass(frozen=True)
class Volume:
    url: str
    uri: str
    pids: list[int]

    def command(self, *words: str) -> Command:
        return [ENGINE, "--url", self.url, *words]

    def cli(self, *words: str) -> str:
        return run(self.command(*words))


@contextmanager
def running_replica(directory: Path, size: int) -> Iterator[tuple[str, int]]:
    """Yields its address and pid."""
    port = next_port()
    with daemon([ENGINE, "replica", directory, "--size", str(size), "--listen", f"{HOST}:{port}"], port) as pid:
        yield f"tcp://{HOST}:{port}", pid


@contextmanager
def running_volume(directories: Sequence[Path], size: int) -> Iterator[Volume]:
    with ExitStack() as stack:
        replicas = [stack.enter_context(running_replica(directory, size)) for directory in directories]
        port = next_port()
        serve: Command = [ENGINE, "controller", "vol", "--listen", f"{HOST}:{port}", "--nbd", f"{HOST}:{port + 1}",
                          *(f"--replica={address}" for address, _ in replicas)]
        controller = stack.enter_context(daemon(serve, port))
        yield Volume(f"{HOST}:{port}", f"nbd://{HOST}:{port + 1}", [controller, *(pid for _, pid in replicas)])
