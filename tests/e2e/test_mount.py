"""`volume map` and `volume mount`, on FUSE, or on the kernel's nbd driver in the virtual machine."""

import contextlib
import errno
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from clusters import Cluster, engine_processes, kill
from guests import device_helpers
from images import MIB, assert_same, noise
from kubelet import drover_devices, skip_unless_mountable
from processes import CAP_IPC_LOCK, CAP_SYS_RESOURCE, PATIENCE, has_capability, run, wait_until

CONTENT = noise(2 * MIB)
SIZES = {"ext4": 64 * MIB, "xfs": 320 * MIB}
PF_MEMALLOC_NOIO = 0x80000  # The task flag that PR_SET_IO_FLUSHER sets.


@pytest.fixture
def host(cluster):
    skip_unless_mountable()
    yield cluster
    for volume in cluster.json("volume", "ls"):
        cluster.cli("volume", "unmount", volume["name"])
    wait_until(lambda: not drover_devices() and not device_helpers("serve", cluster) + device_helpers("keep", cluster))


def mount_new(host, kind="ext4", *flags):
    host.cli("volume", "create", "db", "--size", SIZES[kind])
    host.cli("volume", "mount", "db", "my db", "--fs", kind, *flags)
    return Path("my db")


def direct_read(device):
    return subprocess.run(["dd", f"if={device}", "iflag=direct", "bs=4K", "count=1"], capture_output=True,
                          timeout=PATIENCE)


def test_a_mapped_volume_is_a_block_device_that_follows_an_expansion(host):
    host.make("db", CONTENT)
    device = host.cli("volume", "map", "db")
    assert os.environ.get("DROVER_DEVICES", "loop") in device and host.cli("volume", "map", "db") == device
    assert_same(Path(device).read_bytes(), CONTENT)
    host.cli("volume", "expand", "db", "--size", 4 * MIB)
    wait_until(lambda: int(run("/sbin/blockdev", "--getsize64", device).stdout) == 4 * MIB)
    with open(device, "r+b") as disk:
        disk.seek(2 * MIB)
        disk.write(CONTENT)
        disk.flush()
        host.refuses("open", "volume", "unmap", "db")
    host.cli("volume", "unmap", "db")
    assert_same(host.content("db"), 2 * CONTENT)


@pytest.mark.parametrize("kind", SIZES)
def test_a_clone_holds_unsynced_writes_and_mounts_beside_its_source(host, kind):
    (mount_new(host, kind) / "file").write_bytes(CONTENT)
    host.cli("volume", "create", "copy", "--from", "vol://db", "--wait")
    host.cli("volume", "mount", "copy", "copy")
    assert Path("copy/file").read_bytes() == CONTENT
    Path("my db/later").write_bytes(CONTENT)
    host.cli("snapshot", "create", "db", "s")
    host.cli("volume", "create", "view", "--from", "snap://db/s", "--mode", "shallow", "--wait")
    host.cli("volume", "mount", "view", "view")
    assert Path("view/later").read_bytes() == CONTENT
    assert host.cli("volume", "unmount", "my db") == "unmounted db"
    assert not os.path.ismount("my db")


def test_only_an_empty_volume_is_formatted(host):
    content = bytes(30 * MIB) + CONTENT
    host.make("db", content)
    host.refuses("format", "volume", "mount", "db", "db")
    assert not drover_devices()
    assert_same(host.content("db"), content)


def test_a_mistake_in_the_command_is_named_and_formats_nothing(host):
    host.cli("volume", "create", "db", "--size", 16 * MIB)
    Path("file").touch()
    host.refuses("make the directory", "volume", "mount", "db", "file")
    host.refuses("XFS needs at least 300 MiB", "volume", "mount", "db", "db", "--fs", "xfs", status=2)
    assert_same(host.content("db"), bytes(16 * MIB))
    complaint = run(*host.command("volume", "mount", "db", "db", "--options", "noatime,bogus"), status=1).stderr
    assert "options bogus" in complaint and "\\x0a" not in complaint


def test_a_mounted_filesystem_grows_with_its_volume(host):
    folder = mount_new(host, "xfs")
    host.cli("volume", "expand", "db", "--size", 640 * MIB)
    wait_until(lambda: shutil.disk_usage(folder).total > 500 * MIB)


def test_a_filesystem_grows_at_the_next_mount(host):
    folder = mount_new(host)
    host.cli("volume", "unmount", "db")
    host.cli("volume", "expand", "db", "--size", 256 * MIB)
    host.cli("volume", "mount", "db", folder)
    assert shutil.disk_usage(folder).total > 200 * MIB


def test_a_mounted_volume_is_not_deleted_reverted_or_detached(host):
    (mount_new(host) / "file").write_bytes(CONTENT)
    host.cli("snapshot", "create", "db", "s")
    for command in ("volume", "delete", "db"), ("volume", "detach", "db"), ("snapshot", "revert", "db", "s"):
        host.refuses("--force", *command)
    host.refuses("already mounted", "volume", "mount", "db", "elsewhere")
    host.refuses("mounted", "volume", "unmap", "db")
    host.cli("volume", "detach", "db", "--force")
    host.cli("volume", "mount", "db", "my db")
    assert Path("my db/file").read_bytes() == CONTENT


def test_a_name_means_this_clusters_volume_even_after_it_is_deleted(host, processes):
    folder = mount_new(host)
    other = Cluster(processes, "other").start_all_in_one()
    assert other.cli("volume", "unmount", "db") == "db is not mounted here" and os.path.ismount(folder)
    other.end()
    host.cli("volume", "delete", "db", "--force")
    assert host.cli("volume", "unmount", "db") == "unmounted db"


def test_the_kernel_can_reclaim_memory_without_waiting_for_the_io_path(host):
    if not has_capability(CAP_SYS_RESOURCE) or not has_capability(CAP_IPC_LOCK):
        pytest.skip("I/O flushers and locked memory need CAP_SYS_RESOURCE and CAP_IPC_LOCK")
    host.make("db", CONTENT)
    assert direct_read(host.cli("volume", "map", "db")).stdout == CONTENT[:4096]
    (front_end,) = device_helpers("serve", host)
    assert not re.search(r"VmLck:\s+0 kB", Path(f"/proc/{front_end}/status").read_text())
    for pid in front_end, *engine_processes(host.folder):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                flags = int((thread / "stat").read_text().rpartition(")")[2].split()[6])
                # The thread that only waits for SIGTERM starts before the flag is set, and serves no request.
                assert flags & PF_MEMALLOC_NOIO or "sigtimedwait" in (thread / "wchan").read_text(), thread


def test_a_filesystem_under_load_outlives_its_controller(host, processes):
    folder = mount_new(host)
    load = processes.start("sh", "-ec", 'while [ ! -e end ]; do for n in 1 2 3 4; do head -c 2M /dev/urandom >"$n"; '
                           'dd if="$n" of="$0/$n" bs=64K conv=fsync status=none; done; echo round; done', folder)
    for _ in range(3):
        rounds = load.output().count("round")
        wait_until(lambda: load.output().count("round") > rounds + 1 or load.poll() is not None)
        kill(*engine_processes(host.folder))
    Path("end").touch()
    load.ends_with(0)
    host.cli("volume", "unmount", "db")
    host.cli("volume", "mount", "db", folder, "--read-only")
    for name in "1234":
        assert_same((folder / name).read_bytes(), Path(name).read_bytes())
    with pytest.raises(OSError) as raised:
        (folder / "new").touch()
    assert raised.value.errno == errno.EROFS


def test_a_device_gives_errors_after_the_timeout_and_then_recovers(host):
    host.make("db", CONTENT)
    device = host.cli("volume", "map", "db", "--failover-timeout", 2)
    host.manager.crash()
    kill(*engine_processes(host.folder))
    assert b"Input/output error" in direct_read(device).stderr
    host.start_all_in_one()
    wait_until(lambda: direct_read(device).stdout == CONTENT[:4096])


def test_a_write_waits_while_the_disks_are_full(processes, mount):
    skip_unless_mountable()
    mount("cluster", "tmpfs", "128m")
    full = Cluster(processes).start_all_in_one()
    full.cli("volume", "create", "db", "--size", 16 * MIB, "--replicas", 1)
    device = full.cli("volume", "map", "db")
    try:
        with open("cluster/ballast", "wb") as ballast:
            os.posix_fallocate(ballast.fileno(), 0, shutil.disk_usage("cluster").free - 8 * MIB)
        Path("data").write_bytes(8 * CONTENT)
        writer = processes.start("dd", "if=data", f"of={device}", "bs=1M", "oflag=direct")
        wait_until(lambda: any("space" in log.read_text() for log in Path("/run/drover-devices").glob("*-db-*/log")))
        os.remove("cluster/ballast")
        writer.ends_with(0)
        assert_same(Path(device).read_bytes(), 8 * CONTENT)
    finally:
        full.cli("volume", "unmap", "db")
        full.end()


def test_no_process_hangs_when_the_front_end_dies_with_its_request(host, processes):
    host.make("db", CONTENT)
    device = host.cli("volume", "map", "db")
    direct_read(device)  # The first open looks for partitions.
    host.manager.crash()
    kill(*engine_processes(host.folder))
    reader = processes.start("dd", f"if={device}", "iflag=direct", "bs=4K", "of=/dev/null")
    wait_until(lambda: Path("/sys/block", Path(device).name, "inflight").read_text().split()[0] != "0")
    kill(*device_helpers("serve", host))
    reader.ends_with(1, "Input/output error")
    host.start_all_in_one()
    assert direct_read(host.cli("volume", "map", "db")).stdout == CONTENT[:4096]
