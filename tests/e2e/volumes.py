"""A volume's processes, and the commands that drive them."""

import contextlib
import json

import nbd

from images import MIB, assert_same
from processes import ENGINE, HOST, free_port, refused, run, wait_until


class Replica:
    def __init__(self, processes, directory, *flags, host=HOST, program=ENGINE):
        self.program = program
        self.processes, self.directory, self.flags, self.host = processes, directory, flags, host
        self.port = free_port()
        self.url = f"tcp://{host}:{self.port}"
        self.start()

    def start(self):
        command = self.program, "replica", self.directory, "--listen", f"{self.host}:{self.port}", *self.flags
        self.process = self.processes.start(*command, port=self.port)

    def dump(self, *flags):
        """Stops the replica, and returns the path of its content."""
        if self.process.poll() is None:
            self.process.stop()
        run(ENGINE, "dump", self.directory, "--output", "dump.img", *flags)
        return "dump.img"


class Volume:
    def __init__(self, processes, name, replicas, *flags, start=True, program=ENGINE, client=ENGINE):
        self.program, self.client_program = program, client
        self.processes, self.name, self.replicas, self.flags = processes, name, replicas, flags
        self.port = free_port()
        self.url = f"{HOST}:{self.port}"
        self.uri = f"nbd://{HOST}:{self.port + 1}/{name}"
        if start:
            self.start()

    @classmethod
    def replicated(cls, processes, name, size, count, *flags):
        replicas = [Replica(processes, f"{name}-{index}", "--size", size) for index in range(count)]
        return cls(processes, name, replicas, *flags)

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
        return self.program, "controller", self.name, "--listen", self.url, "--nbd", nbd_address, *listed, *self.flags

    def start(self):
        self.process = self.processes.start(*self.controller_command(), port=self.port)

    def command(self, *words):
        return self.client_program, "--url", self.url, *words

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

    def modes(self):
        return [line.split()[1] for line in self.cli("ls-replica").splitlines()[1:]]

    def add(self, replica, *flags):
        self.cli("add-replica", replica.url, *flags)
        self.replicas.append(replica)

    def await_jobs(self, *status_command):
        def ended():
            statuses = list(self.json(*status_command).values())
            return all(status["state"] != "in_progress" for status in statuses) and statuses
        return wait_until(ended)

    def purge(self):
        self.cli("snapshot", "purge")
        for status in self.await_jobs("snapshot", "purge-status"):
            assert (status["state"], status["progress"]) == ("complete", 100), status

    def assert_replicas_hold(self, content, *dump_flags):
        """Stops everything, and reads each replica on its own."""
        self.process.stop()
        for replica in self.replicas:
            assert_same(replica.dump(*dump_flags), content)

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
