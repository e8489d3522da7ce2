"""A manager and its agents as separate processes, and the ways to drive and inspect them."""

import contextlib
import http.client
import json
import os
import signal
import ssl
from pathlib import Path

import nbd

from images import MIB
from processes import BIN, ENGINE, HOST, PATIENCE, free_port, refused, run, wait_until

DROVER = BIN / "drover"


def spare_port():
    """Agents pick ports for their processes in tens, and the third of each ten is never used."""
    return free_port() + 2


def engine_processes(folder):
    """The command lines, by pid, of the data planes and other engine processes that were started for a data folder."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            words = (entry / "cmdline").read_text(errors="replace").split("\0")
            if words[0].endswith("drover-engine") and any(f"--ready-file={folder}/" in word for word in words):
                found[int(entry.name)] = words
    return found


def kill(*pids, how=signal.SIGKILL):
    for pid in pids:
        assert pid > 0
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, how)


@contextlib.contextmanager
def connected(uri, tls=None):
    handle = nbd.NBD()
    if tls:
        handle.set_tls_certificates(str(tls))
    handle.connect_uri(uri)
    try:
        yield handle
    finally:
        with contextlib.suppress(nbd.Error):
            handle.shutdown()


class Cluster:
    # The programs that run the next daemon, and the commands.
    daemon = client = DROVER

    def __init__(self, processes, folder="cluster"):
        self.processes = processes
        self.folder = Path(folder).absolute()
        self.host, self.port, self.tls = HOST, spare_port(), None
        self.url = f"http://{HOST}:{self.port}"
        self.agents, self.agent_commands = {}, {}

    def use_tls(self, folder):
        """For REST and NBD. Commands take it from the environment."""
        self.tls = folder
        self.context = ssl.create_default_context(cafile=folder / "ca.crt")
        self.context.load_cert_chain(folder / "tls.crt", folder / "tls.key")

    def start_all_in_one(self, *flags, **options):
        self.manager = self.processes.start(self.daemon, "up", "--data-dir", self.folder, "--listen",
                                            f"{HOST}:{self.port}", *flags, port=self.port, **options)
        return self

    def start_separately(self, nodes=3):
        self.start_manager()
        for _ in range(nodes):
            self.add_node()
        return self

    def start_manager(self):
        self.manager = self.processes.start(self.daemon, "manager", "--listen", f"{HOST}:{self.port}", "--store",
                                            f"sqlite:{self.folder}/manager.db", port=self.port)

    def add_node(self, *flags):
        name = f"node-{len(self.agents) + 1}"
        assert not self.node(name).get("ready"), f"{name} runs already, perhaps under `drover up`"
        self.agent_commands[name] = (self.daemon, "agent", "--name", name, "--data-dir", self.folder / name,
                                     "--listen", f"{HOST}:{spare_port()}", "--manager", self.url, *flags)
        self.start_agent(name)
        return name

    def start_agent(self, name):
        self.agents[name] = self.processes.start(*self.agent_commands[name])
        wait_until(lambda: self.node(name).get("ready"), f"{name} to be ready")

    def power_off(self, *names):
        for name in names:
            self.agents[name].crash()
        kill(*(pid for name in names for pid in engine_processes(self.folder / name)))
        wait_until(lambda: not any(self.node(name)["ready"] for name in names))

    def end(self):
        for process in self.manager, *self.agents.values():
            process.crash()
        wait_until(lambda: kill(*engine_processes(self.folder)) or not engine_processes(self.folder))
        logs = [*self.folder.glob("*/processes.log"), *self.folder.glob("*/run/*/log")]
        text = "".join(f"--- {log}\n{log.read_text(errors='replace')[-5000:]}" for log in logs)
        print(text)
        assert not any(word in text for word in ("Sanitizer", "runtime error", "internal error"))

    def command(self, *words):
        return self.client, "--manager", self.url, *words

    def cli(self, *words):
        return run(*self.command(*words)).stdout.strip()

    def json(self, *words):
        return json.loads(self.cli(*words, "-o", "json"))

    def refuses(self, reason, *words, status=1):
        refused(reason, *self.command(*words), status=status)

    def rest(self, method, path, body=None, headers=None):
        """Gives the status and the parsed reply."""
        connection = (http.client.HTTPSConnection(self.host, self.port, timeout=PATIENCE, context=self.context)
                      if self.tls else http.client.HTTPConnection(self.host, self.port, timeout=PATIENCE))
        with contextlib.closing(connection):
            connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers or {})
            reply = connection.getresponse()
            return reply.status, json.loads(reply.read())

    def node(self, name):
        return self.rest("GET", f"/v1/nodes/{name}")[1]

    def volume(self, name):
        status, volume = self.rest("GET", f"/v1/volumes/{name}")
        return volume if status == 200 else None

    def await_volume(self, name, condition):
        try:
            return wait_until(lambda: (volume := self.volume(name)) and condition(volume) and volume)
        except AssertionError:
            raise AssertionError(f"timed out; the volume is {json.dumps(self.volume(name), indent=1)}") from None

    def await_rest(self, name, robustness="healthy"):
        return self.await_volume(name, lambda it: (it["state"], it["robustness"]) == ("detached", robustness))

    def await_clone(self, name, state):
        return self.await_volume(name, lambda it: it["cloneStatus"]["state"] == state)

    def await_copying(self, name):
        return self.await_volume(name, lambda it: it["cloneStatus"]["progress"] > 0)

    def await_modes(self, name, *modes):
        return self.await_volume(name, lambda it: sorted(each["mode"] for each in it["replicas"]) == sorted(modes))

    def snapshots(self, name):
        return [each["name"] for each in self.rest("GET", f"/v1/volumes/{name}/snapshots")[1]["items"]]

    def attach(self, name, *flags):
        return self.cli("volume", "attach", name, *flags)

    def attach_apart(self, name):
        """On a new node, so that its controller shares no process with a replica."""
        self.cli("volume", "detach", name)
        self.attach(name, "--node", self.add_node())
        return self.volume(name)

    def stop_instance(self, part):
        """Ends one replica or controller behind its agent's back, and leaves the rest of its data plane."""
        listen, = (word for word in engine_processes(self.folder)[part["pid"]] if word.startswith("--listen="))
        run(ENGINE, "instance", "stop", part["name"], "--data-plane", listen.removeprefix("--listen="))

    def write(self, name, offset, data):
        with connected(self.attach(name), self.tls) as client:
            for at in range(0, len(data), 8 * MIB):
                client.pwrite(data[at:at + 8 * MIB], offset + at)
            client.flush()

    def make(self, name, content, *flags):
        """An attached volume that holds `content`."""
        self.cli("volume", "create", name, "--size", len(content), *flags)
        self.write(name, 0, content)

    def content(self, name):
        with connected(self.attach(name), self.tls) as client:
            size = client.get_size()
            return b"".join(client.pread(min(8 * MIB, size - at), at) for at in range(0, size, 8 * MIB))

    def replica_contents(self, name):
        """Detaches the volume, and reads each replica on its own."""
        self.cli("volume", "detach", name)
        for replica in self.await_rest(name)["replicas"]:
            run(ENGINE, "dump", replica["directory"], "--output", "dump.img")
            yield Path("dump.img").read_bytes()

    def files(self):
        """Whatever the nodes hold for volumes and images."""
        return {path.name for kind in ("replicas", "run", "trash", "images")
                for path in self.folder.glob(f"*/{kind}/*") if not path.name.startswith("data-plane.")}

    def await_empty(self):
        wait_until(lambda: not self.rest("GET", "/v1/volumes?hidden=true")[1]["items"], "the records to go")
        wait_until(lambda: not self.files() and not engine_processes(self.folder), "files and processes to go")
