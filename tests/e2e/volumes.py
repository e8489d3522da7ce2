"""A volume's processes, and the commands that drive them."""

import contextlib
import json

import nbd

from images import MIB
from processes import ENGINE, HOST, free_port, refused, run


class Replica:
    def __init__(self, processes, directory, *flags):
        self.processes, self.directory, self.flags = processes, directory, flags
        self.port = free_port()
        self.url = f"tcp://{HOST}:{self.port}"
        self.start()

    def start(self):
        command = ENGINE, "replica", self.directory, "--listen", f"{HOST}:{self.port}", *self.flags
        self.process = self.processes.start(*command, port=self.port)

    def dump(self, *flags):
        """Stops the replica, and returns the path of its content."""
        if self.process.poll() is None:
            self.process.stop()
        run(ENGINE, "dump", self.directory, "--output", "dump.img", *flags)
        return "dump.img"


class Volume:
    def __init__(self, processes, name, replicas, *flags):
        self.processes, self.name, self.replicas, self.flags = processes, name, replicas, flags
        self.port = free_port()
        self.url = f"{HOST}:{self.port}"
        self.uri = f"nbd://{HOST}:{self.port + 1}/{name}"
        self.start()

    @classmethod
    def empty(cls, processes, name, size, *replica_flags):
        return cls(processes, name, [Replica(processes, name, "--size", size, *replica_flags)])

    @classmethod
    def of_image(cls, processes, name, image, snapshot="snap"):
        run(ENGINE, "import", image, name)
        volume = cls(processes, name, [Replica(processes, name)])
        volume.cli("snapshot", "create", snapshot)
        return volume

    @property
    def replica(self):
        return self.replicas[0]

    def controller_command(self):
        listed = [word for replica in self.replicas for word in ("--replica", replica.url)]
        nbd_address = f"{HOST}:{self.port + 1}"
        return ENGINE, "controller", self.name, "--listen", self.url, "--nbd", nbd_address, *listed, *self.flags

    def start(self):
        self.process = self.processes.start(*self.controller_command(), port=self.port)

    def command(self, *words):
        return ENGINE, "--url", self.url, *words

    def cli(self, *words):
        return run(*self.command(*words)).stdout

    def json(self, *words):
        return json.loads(self.cli(*words))

    def refuses(self, reason, *words, status=1):
        refused(reason, *self.command(*words), status=status)

    def as_source(self, snapshot="snap"):
        """The words of a clone from this volume."""
        return "snapshot", "clone", "--snapshot-name", snapshot, "--from-controller-address", self.url

    def clone_status(self):
        return self.json("snapshot", "clone-status")[self.replica.url]

    @contextlib.contextmanager
    def client(self):
        handle = nbd.NBD()
        handle.add_meta_context("base:allocation")
        handle.connect_uri(self.uri)
        try:
            yield handle
        finally:
            with contextlib.suppress(nbd.Error):
                handle.shutdown()

    def write(self, offset, data):
        with self.client() as client:
            for at in range(0, len(data), 8 * MIB):
                client.pwrite(data[at:at + 8 * MIB], offset + at)
            client.flush()

    def content(self):
        with self.client() as client:
            size = client.get_size()
            return b"".join(client.pread(min(8 * MIB, size - at), at) for at in range(0, size, 8 * MIB))
