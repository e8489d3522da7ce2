"""Clients of a front end, and the processes that serve them."""

import contextlib
import itertools
import os
import random
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from clusters import connected
from images import KIB, assert_same, noise
from processes import wait_until


class Connection:
    """`drover volume connect`."""

    def __init__(self, cluster, volume, *flags, wrapper=()):
        self.home = tempfile.TemporaryDirectory()  # A socket's path must be short.
        os.chmod(self.home.name, 0o777)
        self.socket = Path(self.home.name, "socket")
        self.uri = f"nbd+unix:///{volume}?socket={self.socket}"
        self.process = cluster.processes.start(
            *wrapper, *cluster.command("volume", "connect", volume, "--socket", self.socket, *flags))
        wait_until(lambda: self.uri in self.process.output() or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.output()


class SteadyWriter:
    """Writes and reads back without ever flushing. Any error or wrong byte fails the test."""

    def __init__(self, client):
        self.client, self.requests, self.ended = client, 0, threading.Event()
        self.content = bytearray(client.pread(client.get_size(), 0))

    def work(self):
        rng = random.Random(1)
        for version in itertools.takewhile(lambda _: not self.ended.wait(0.002), itertools.count(1)):
            written, read = (rng.randrange(len(self.content) - 8 * KIB) for _ in range(2))
            self.content[written:written + 5000] = data = noise(5000, seed=version)
            self.client.pwrite(data, written)
            assert self.client.pread(8 * KIB, read) == self.content[read:read + 8 * KIB]
            self.requests += 1

    def await_progress(self):
        before = self.requests
        wait_until(lambda: self.working.done() and self.working.result() or self.requests > before + 20, "more writes")


@contextlib.contextmanager
def steady_writer(uri):
    with connected(uri) as client, ThreadPoolExecutor() as pool:
        writer = SteadyWriter(client)
        writer.working = pool.submit(writer.work)
        try:
            writer.await_progress()
            yield writer
            writer.await_progress()
        finally:
            writer.ended.set()
        writer.working.result()
        assert_same(client.pread(len(writer.content), 0), writer.content)


def device_helpers(role, cluster):
    """The pids of this cluster's `drover device serve` or `keep`."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            line = (entry / "cmdline").read_text(errors="replace")
            if line.split("\0")[1:3] == ["device", role] and f"{cluster.host}:{cluster.port}" in line:
                found.append(int(entry.name))
    return found
