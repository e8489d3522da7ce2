"""A real manager and store, with simulated nodes. It returns a table, with its headings first."""

import http.client
import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from cluster import DROVER, running_etcd
from report import Table
from rig import HOST, daemon, next_port, peak_resident_bytes, processor_seconds
from workloads import MIB

SIMULATOR = Path("build/bench/simulated-nodes").absolute()
SIZES = (100, 5_000), (1_000, 50_000)
CLONES = 1_000
IDLE_SECONDS = 5
TIMEOUT_SECONDS = 900


class Manager:
    def __init__(self, pid: int, port: int) -> None:
        self.pid, self.port = pid, port
        self.idle_share = 0.0

    def ask(self, path: str, body: object = None) -> Any:
        with closing(http.client.HTTPConnection(HOST, self.port)) as connection:
            connection.request("POST" if body else "GET", f"/v1/{path}", json.dumps(body) if body else None)
            reply = json.load(connection.getresponse())
        if "code" in reply:
            raise SystemExit(f"{path}: {reply}")
        return reply

    def list_volumes(self) -> tuple[int, int]:
        """The size of the whole listing, and by how much the manager's memory has grown at most while making it."""
        Path(f"/proc/{self.pid}/clear_refs").write_text("5")
        before = peak_resident_bytes(self.pid)
        with closing(http.client.HTTPConnection(HOST, self.port)) as connection:
            connection.request("GET", "/v1/volumes")
            size = len(connection.getresponse().read())
        return size, peak_resident_bytes(self.pid) - before

    def await_rest(self, volumes: Sequence[str], without: str = "") -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        for name in volumes:
            while ((volume := self.ask(f"volumes/{name}"))["state"], volume["robustness"]) != ("detached", "healthy") \
                    or any(each["node"] == without for each in volume["replicas"]):
                if time.monotonic() > deadline:
                    raise SystemExit(f"{name} did not settle: {volume}")
                time.sleep(0.1)

    def measure(self, work: Callable[[], object]) -> tuple[float, float]:
        """Seconds, and the processor's seconds beyond what it takes when idle."""
        start, used = time.perf_counter(), processor_seconds(self.pid)
        work()
        seconds = time.perf_counter() - start
        return seconds, processor_seconds(self.pid) - used - seconds * self.idle_share

    def await_idle(self) -> None:
        """Until its first look at every volume is over, and its load no longer falls."""
        def share() -> float:
            seconds, used = self.measure(lambda: time.sleep(IDLE_SECONDS))
            return used / seconds
        before, now = share(), share()
        while now < 0.8 * before:
            before, now = now, share()
        self.idle_share = now


def one_size(store: str, nodes: int, volumes: int) -> tuple[str, ...]:
    with tempfile.TemporaryFile("w+") as log, \
            subprocess.Popen([SIMULATOR, store, str(nodes), str(volumes)], stdin=subprocess.PIPE,
                             stdout=subprocess.PIPE, stderr=log, text=True) as simulator:
        assert simulator.stdin and simulator.stdout
        if simulator.stdout.readline() != "ready\n":
            log.seek(0)
            raise SystemExit(f"the simulated nodes have not started: {log.read()[-1000:]}")
        port = next_port()
        with daemon([DROVER, "manager", "--listen", f"{HOST}:{port}", "--store", store], port) as pid:
            manager = Manager(pid, port)
            manager.ask("settings")
            manager.await_idle()
            print("node-7", file=simulator.stdin, flush=True)
            hit = simulator.stdout.readline().split()
            loss = manager.measure(lambda: manager.await_rest(hit, without="node-7"))

            def clone() -> None:
                for number in range(CLONES):
                    manager.ask("volumes", {"name": f"copy-{number}", "dataSource": f"vol://vol-{number}"})
                manager.await_rest([f"{kind}-{number}" for kind in ("copy", "vol") for number in range(CLONES)])
            clones = manager.measure(clone)
            peak = peak_resident_bytes(pid)
            listed, listing_memory = manager.list_volumes()
            return (store.partition(":")[0], str(nodes), str(volumes), f"{manager.idle_share:.0%}", f"{loss[0]:.1f}",
                    f"{1000 * loss[1] / len(hit):.0f}", f"{clones[0]:.1f}", f"{1000 * clones[1] / CLONES:.0f}",
                    *(f"{each / MIB:.0f}" for each in (listed, listing_memory, peak)))


def scale(home: Path, runs: int) -> Table:
    """One run of each size on SQLite, and of the largest on one etcd member that syncs."""
    rows = [one_size(f"sqlite:{home}/{nodes}.db", nodes, volumes) for nodes, volumes in SIZES]
    with running_etcd(home) as store:
        rows.append(one_size(store, *SIZES[-1]))
    return [("store", "nodes", "volumes", "idle, of a core", "node lost: s", "ms a volume", f"{CLONES} clones: s",
             "ms a clone", "listing MiB", "its memory, MiB", "peak MiB"), *rows]
