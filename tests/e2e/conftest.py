import functools
import http.server
import os
import subprocess
import threading
from pathlib import Path

import pytest

from clusters import Cluster
from kubelet import Driver
from pauses import Pause
from processes import HOST, ISOLATED, Processes, run, wait_until

pytest.register_assert_rewrite("backup_contract")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Each test works in a folder of its own."""
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    subprocess.run(["rm", "-rf", "--one-file-system", tmp_path], check=True)


@pytest.fixture
def pause(scratch, monkeypatch):
    """Holds the transfers of every process that the test starts."""
    made = Pause("pauses")
    monkeypatch.setenv("DROVER_PAUSE_DIR", str(made.folder))
    return made


@pytest.fixture(autouse=True)
def pause_comes_first(request, scratch):
    """Other fixtures start processes, which must find the variable set."""
    if "pause" in request.fixturenames:
        request.getfixturevalue("pause")


@pytest.fixture
def processes(scratch, mount):
    """Depends on `mount`, so that processes end before their filesystems go."""
    started = Processes()
    yield started
    started.end_all()


@pytest.fixture
def cluster(processes):
    """`drover up`."""
    started = Cluster(processes).start_all_in_one()
    yield started
    started.end()


@pytest.fixture
def nodes(processes):
    """A manager and three agents, each in a process of its own."""
    started = Cluster(processes).start_separately()
    yield started
    started.end()


@pytest.fixture
def driver(cluster):
    """`drover-csi` on node-1."""
    started = Driver(cluster)
    yield started
    started.end()


@pytest.fixture
def web(scratch):
    """Serves the test's folder."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=scratch)
    with http.server.ThreadingHTTPServer((HOST, 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://{HOST}:{server.server_port}"
        server.shutdown()


@pytest.fixture
def mount(scratch):
    """Mounts a filesystem, or a fresh image of a size, on a new folder."""
    mounted = []

    def mount_on(folder, kind="ext4", size=None):
        is_on_disk = kind in ("ext4", "xfs", "btrfs")
        if not ISOLATED or (is_on_disk and not os.path.exists("/dev/loop-control")):
            pytest.skip("mounting needs root, a private mount table and loop devices")
        if is_on_disk and kind not in Path("/proc/filesystems").read_text().split():
            pytest.skip(f"the kernel has not loaded {kind}")
        os.mkdir(folder)
        if is_on_disk:
            run("truncate", "--size", size, f"{folder}.{kind}")
            run(f"/sbin/mkfs.{kind}", "-q", *(("-b", 4096, "-m", 0) if kind == "ext4" else ()), f"{folder}.{kind}")
            run("mount", "-o", "loop", f"{folder}.{kind}", folder)
        else:
            run("mount", "-t", kind, *(("-o", f"size={size}") if size else ()), kind, folder)
        mounted.append(Path(folder).absolute())

    yield mount_on
    for folder in mounted:
        # A killed process closes its files only after it has left the list of processes.
        wait_until(lambda: subprocess.run(["umount", folder]).returncode == 0, f"{folder} to be unused")


@pytest.fixture
def loop_device(scratch):
    if os.geteuid() != 0 or not os.path.exists("/dev/loop-control"):
        pytest.skip("loop devices need root")
    devices = []

    def attach(file):
        devices.append(run("/sbin/losetup", "--find", "--show", file).stdout.strip())
        return devices[-1]

    yield attach
    for device in devices:
        run("/sbin/losetup", "--detach", device)


@pytest.fixture
def release_1():
    """The folder with the first release's programs."""
    folder = Path(os.environ.get("DROVER_PEERS", "/nonexistent"), "release-1")
    if not all((folder / name).exists() for name in ("drover", "drover-csi", "drover-engine", "drover-sync")):
        pytest.skip("DROVER_PEERS names no folder that holds release-1/, with the first release's four programs")
    return folder


@pytest.fixture
def peers():
    folder = Path(os.environ.get("DROVER_PEERS", "/nonexistent"))
    if not (folder / "longhorn").exists() or not (folder / "ssync").exists():
        pytest.skip("DROVER_PEERS names no folder that holds longhorn and ssync")
    if not ISOLATED:
        pytest.skip("Longhorn listens on every interface, and a private network needs root")
    return folder
