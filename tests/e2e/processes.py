"""Starting programs, and waiting for things to come true."""

import itertools
import os
import re
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get("DROVER_BIN", ROOT / "build/bin")).absolute()
SYNC = BIN / "drover-sync"
ENGINE = BIN / "drover-engine"
HOST = "127.0.0.1"
ISOLATED = os.environ.get("DROVER_ISOLATED") == "1"
PATIENCE = int(os.environ.get("DROVER_PATIENCE", 120))
CAP_IPC_LOCK, CAP_SYS_RESOURCE = 14, 24

# Below the ephemeral range. Without a private network, test files that run at once start far apart.
_ports = itertools.islice(itertools.cycle(range(11000, 31000, 10)), os.getpid() * 331 % 2000, None)


def has_capability(number):
    return bool(int(re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())[1], 16) >> number & 1)


def is_listening(port):
    """Asks the kernel's table: a probe would count as a client."""
    tables = [Path("/proc/net", name) for name in ("tcp", "tcp6")]
    return any(re.search(rf":{port:04X} \S+ 0A ", table.read_text()) for table in tables if table.exists())


def free_port():
    """The first of ten free ports."""
    return next(port for port in _ports if not any(map(is_listening, range(port, port + 10))))


def connect(port):
    return socket.create_connection((HOST, port), timeout=PATIENCE)


def wait_until(condition, what="the condition", pause=0.02):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(pause)
    return value


def run(*command, status=0, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE, **options)
    assert done.returncode == status, f"{command} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done


def refused(words, *command, status=1):
    assert words in run(*command, status=status).stderr


class Process(subprocess.Popen):
    def __init__(self, command, **options):
        self.log = tempfile.NamedTemporaryFile()
        options = {"stdout": self.log, "stderr": self.log, **options}
        super().__init__(list(map(str, command)), start_new_session=True, **options)

    def output(self):
        return Path(self.log.name).read_text(errors="replace")

    def ends_with(self, status, words=""):
        assert self.wait(PATIENCE) == status and words in self.output(), self.output()

    def stop(self):
        self.terminate()
        self.ends_with(0)

    def crash(self):
        if self.poll() is None:
            os.killpg(self.pid, signal.SIGKILL)
        self.wait()


class Processes:
    def __init__(self):
        self.started = []

    def start(self, *command, port=None, **options):
        process = Process(command, **options)
        self.started.append(process)
        if port is not None:
            wait_until(lambda: is_listening(port) or process.poll() is not None, f"port {port}")
            assert process.poll() is None, process.output()
        return process

    def end_all(self):
        for process in reversed(self.started):
            process.crash()
        for process in self.started:
            print(f"--- {' '.join(process.args)}\n{process.output()[-6000:]}")
        for process in self.started:
            alarm = re.search("(Sanitizer|runtime error|internal error).{0,6000}", process.output(), re.DOTALL)
            assert not alarm, alarm[0]
