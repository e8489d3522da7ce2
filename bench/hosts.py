"""Other hosts, made of network namespaces, each with a link of its own to this one."""

import itertools
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from rig import HOST, ISOLATED, Command, run

DELAY_LINE = Path("build/bench/delay-line").absolute()

_numbers = itertools.count(1)


@dataclass(frozen=True)
class Host:
    address: str
    prefix: Command = ()  # Runs a command there.

    def limit_to(self, rate: str) -> None:
        """What it sends."""
        run([*self.prefix, "/sbin/tc", "qdisc", "replace", "dev", "far", "root", "tbf", "rate", rate, "burst", "1mb",
             "latency", "50ms"])


LOOPBACK = Host(HOST)
HERE = Host("198.18.0.1")  # As the other hosts know this one.


@contextmanager
def helper(command: Command) -> Iterator[int]:
    """It prints a line when it is ready, and ends with its input."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        if not process.stdout or not process.stdout.readline():
            raise SystemExit(f"{command[0]} did not start")
        yield process.pid


@contextmanager
def other_host(round_trip_ms: int | None = None) -> Iterator[Host]:
    """With a round trip, even of 0, each packet passes through a process, and the link takes large ones for that."""
    assert ISOLATED, "only a network of our own may be changed"
    number = next(_numbers)
    near = f"near{number}"
    with ExitStack() as stack:
        pid = stack.enter_context(helper(["unshare", "--net", "sh", "-c", "echo; read -r _"]))
        host = Host(f"198.18.1.{number}", ("nsenter", f"--target={pid}", "--net"))
        if round_trip_ms is None:
            run(["ip", "link", "add", near, "type", "veth", "peer", "far"])
        else:
            stack.enter_context(helper([DELAY_LINE, near, "far", str(round_trip_ms // 2)]))
        run(["ip", "link", "set", "far", "netns", str(pid)])
        mtu = "9000" if round_trip_ms is None else "65000"
        for prefix, device, own, peer in ((), near, HERE, host), (host.prefix, "far", host, HERE):
            run([*prefix, "ip", "address", "add", own.address, "peer", peer.address, "dev", device])
            run([*prefix, "ip", "link", "set", device, "mtu", mtu, "up"])
        run([*host.prefix, "ip", "link", "set", "lo", "up"])
        yield host
