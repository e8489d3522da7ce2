"""Processes, ports, the link and the stopwatch."""

import itertools
import os
import re
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

Command = Sequence[str | Path]

HOST = "127.0.0.1"
ISOLATED = os.environ.get("DROVER_ISOLATED") == "1"
COMMAND_TIMEOUT = 900
PORTS_PER_DAEMON = 20
CONTROL_BYTES = 1 << 20

_ports = itertools.cycle(range(12000, 30000, PORTS_PER_DAEMON))


@dataclass(frozen=True)
class Sample:
    seconds: float
    wire_bytes: int | None = None
    peak_resident_bytes: int | None = None
    seconds_to_first_data: float | None = None


def is_listening(port: int, host: str = HOST) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


def next_port() -> int:
    return next(port for port in _ports if not is_listening(port))


def run(command: Command, cwd: Path | None = None) -> str:
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=COMMAND_TIMEOUT)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


@contextmanager
def daemon(command: Command, port: int, host: str = HOST) -> Iterator[int]:
    """Runs a server, in a process group of its own, once it listens on `port`. Yields its pid."""
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        try:
            deadline = time.monotonic() + 60
            while not is_listening(port, host):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise SystemExit(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.02)
            yield process.pid
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGTERM)
            process.wait()


def peak_resident_bytes(pid: int) -> int:
    """Of the process or of a child, whichever was larger."""
    own = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for listed in lists for child in listed.read_text().split()]
    return max([0, *(int(kib) * 1024 for kib in own), *map(peak_resident_bytes, children)])


def process_figure(pid: int, file: str, field: str) -> int:
    return int(re.findall(rf"^{field}:\s*(\d+)", Path(f"/proc/{pid}/{file}").read_text(), re.MULTILINE)[0])


def processor_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def loopback_bytes() -> int:
    return int(re.findall(r"\blo:\s*(\d+)", Path("/proc/net/dev").read_text())[0])


def can_drop_caches() -> bool:
    return os.access("/proc/sys/vm/drop_caches", os.W_OK)


def make_caches_cold() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def first_data_time(sent_before: int, ended: threading.Event) -> float | None:
    """When more has crossed loopback than the control calls take."""
    while not ended.wait(0.005):
        if loopback_bytes() - sent_before > CONTROL_BYTES:
            return time.perf_counter()
    return None


def measure(command: Command, daemons: Sequence[int]) -> Sample:
    """Times `command` from a cold cache until everything that it wrote is durable."""
    with tempfile.NamedTemporaryFile("r", dir="/dev/shm") as usage, ThreadPoolExecutor() as pool:
        timed: Command = ["/usr/bin/time", "--format=%M", "--output", usage.name]
        make_caches_cold()
        run([*timed, command[0], "--help"])  # The data starts cold; the program need not.
        sent_before = loopback_bytes()
        ended = threading.Event()
        watching = pool.submit(first_data_time, sent_before, ended)
        start = time.perf_counter()
        try:
            run([*timed, *command])
        finally:
            ended.set()
        os.sync()
        seconds = time.perf_counter() - start
        peak = max(int(usage.read()) * 1024, *map(peak_resident_bytes, daemons))
    first = watching.result()
    return Sample(seconds, loopback_bytes() - sent_before, peak, first and first - start)


@contextmanager
def link_limited_to(rate: str | None) -> Iterator[None]:
    if rate is None:
        yield
        return
    assert ISOLATED, "only a loopback of our own may be slowed"
    run(["ip", "link", "set", "lo", "mtu", "9000"])
    run(["/sbin/tc", "qdisc", "add", "dev", "lo", "root", "tbf", "rate", rate, "burst", "1mb", "latency", "50ms"])
    try:
        yield
    finally:
        run(["/sbin/tc", "qdisc", "del", "dev", "lo", "root"])
        run(["ip", "link", "set", "lo", "mtu", "65536"])
