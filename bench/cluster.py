"""A running `drover up`."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rig import HOST, daemon, make_caches_cold, next_port, run

DROVER = Path("build/bin/drover").absolute()
SETTLING_SECONDS = 600


@dataclass(frozen=True)
class Cluster:
    url: str
    pid: int

    def cli(self, *words: str | Path) -> str:
        return run([DROVER, "--manager", self.url, *words]).strip()

    def volumes(self) -> Any:
        return json.loads(self.cli("volume", "ls", "-o", "json"))

    def settle(self) -> None:
        """Waits until nothing automatic holds a volume."""
        deadline = time.monotonic() + SETTLING_SECONDS
        while any(each["state"] not in ("attached", "detached")
                  or any(":" in ticket["id"] for ticket in each["tickets"])
                  for each in self.volumes()):
            if time.monotonic() > deadline:
                raise SystemExit(f"the cluster did not settle:\n{self.cli('volume', 'ls')}")
            time.sleep(0.2)

    def seconds_for(self, *words: str) -> float:
        """From a cold cache."""
        make_caches_cold()
        self.cli("--help")  # The data starts cold; the program need not.
        start = time.perf_counter()
        self.cli(*words)
        return time.perf_counter() - start


@contextmanager
def running_cluster(folder: Path) -> Iterator[Cluster]:
    port = next_port() + 2  # Not one that an agent would choose.
    with daemon([DROVER, "up", "--data-dir", folder, "--listen", f"{HOST}:{port}"], port) as pid:
        yield Cluster(f"http://{HOST}:{port}", pid)


@contextmanager
def running_etcd(home: Path) -> Iterator[str]:
    """One member, with its defaults. Yields the store's address."""
    port, peers = next_port(), next_port()
    with daemon(["etcd", "--data-dir", home / "etcd", f"--listen-client-urls=http://{HOST}:{port}",
                 f"--advertise-client-urls=http://{HOST}:{port}", f"--listen-peer-urls=http://{HOST}:{peers}"], port):
        yield f"etcd://{HOST}:{port}"
