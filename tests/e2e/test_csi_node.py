"""Real devices and mounts. tests/vm/run runs these on the kernel's nbd driver too."""

import contextlib
import fcntl
import os
import re
import threading
from pathlib import Path

import pytest

from clusters import kill
from guests import device_helpers
from images import GIB, MIB, noise
from kubelet import (ALREADY_EXISTS, FAILED_PRECONDITION, Driver, capability, drover_devices, fails, of_snapshot,
                     of_volume, skip_unless_mountable, stand_in_for_manager)
from processes import CAP_SYS_RESOURCE, PATIENCE, has_capability, run, wait_until

SIZES = {"ext4": 64 * MIB, "xfs": 320 * MIB, "block": 64 * MIB}
CONTENT = noise(3 * MIB)
FIFREEZE, FITHAW = 0xC0045877, 0xC0045878


@pytest.fixture(autouse=True)
def nothing_is_left():
    skip_unless_mountable()
    yield
    assert not drover_devices() and str(Path().absolute()) not in Path("/proc/self/mountinfo").read_text()


def file_in(target):
    return target / "file" if target.is_dir() else target


def save(path, data):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    try:
        os.write(descriptor, data)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def load(path):
    with open(path, "rb") as file:
        return file.read(len(CONTENT))


def capacity(target):
    if target.is_dir():
        return os.statvfs(target).f_blocks * os.statvfs(target).f_frsize
    with open(target, "rb") as device:
        return device.seek(0, os.SEEK_END)


@pytest.mark.parametrize("kind", SIZES)
def test_a_larger_clone_of_a_mounted_volume_mounts_beside_it(driver, kind):
    access = capability(kind)
    driver.create("src", SIZES[kind], access=access)
    source = driver.mount("src", access)
    assert driver.mount("src", access) == source
    assert os.environ.get("DROVER_DEVICES", "loop") in str(drover_devices()[0])
    save(file_in(source), CONTENT)

    made = driver.create("copy", 2 * SIZES[kind], of_volume("src"), access, numberOfReplicas="2")
    assert made.content_source.volume.volume_id == "src"
    save(file_in(source), b"after the clone")
    copy = driver.mount("copy", access)
    assert load(file_in(copy)) == CONTENT and capacity(copy) > 1.9 * capacity(source)
    stats = driver.stats("copy", copy)
    assert (stats.usage[0].total, stats.volume_condition.abnormal) == (capacity(copy), False)

    save(file_in(copy), b"its own")
    for name in "copy", "src":
        driver.unmount(name)
        driver.unmount(name)
    assert load(file_in(driver.mount("copy", access))) == b"its own" + CONTENT[7:]


@pytest.mark.parametrize("kind", SIZES)
def test_a_volume_grows_while_it_is_mounted(driver, kind):
    access = capability(kind)
    driver.create("vol", SIZES[kind], access=access)
    target = driver.mount("vol", access)
    reader = driver.publish("vol", access, "reader", readonly=True)
    save(file_in(target), CONTENT)
    before, larger = capacity(target), {"required_bytes": 2 * SIZES[kind]}
    for _ in range(2):
        assert driver.ControllerExpandVolume(volume_id="vol", capacity_range=larger).capacity_bytes == 2 * SIZES[kind]
    if kind == "ext4" and not has_capability(CAP_SYS_RESOURCE):
        with fails(FAILED_PRECONDITION, "CAP_SYS_RESOURCE"):
            driver.NodeExpandVolume(volume_id="vol", volume_path=str(target), capacity_range=larger)
        driver.unmount("vol")
        driver.mount("vol", access)
        driver.publish("vol", access, "reader", readonly=True)
    for path in reader, target:
        assert driver.NodeExpandVolume(volume_id="vol", volume_path=str(path),
                                       capacity_range=larger).capacity_bytes == 2 * SIZES[kind]
        assert capacity(path) > 1.9 * before and load(file_in(path)) == CONTENT
    if kind == "block":
        with open(target, "r+b", buffering=0) as device:
            os.pwrite(device.fileno(), b"far", SIZES[kind] + MIB)
            os.fsync(device.fileno())
        assert driver.cluster.content("vol")[SIZES[kind] + MIB:][:3] == b"far"
    with pytest.raises(OSError, match="Read-only|not permitted|Permission denied"):
        save(file_in(reader), b"no")
    with fails(ALREADY_EXISTS):
        driver.publish("vol", access, "reader")


@contextlib.contextmanager
def busy(folder):
    """Keeps the journal full of changes. Yields the names of the files that have been synced so far."""
    synced, ending = [], threading.Event()

    def work():
        while not ending.wait(0.002):
            save(folder / str(len(synced)), noise(100, len(synced)))
            synced.append(len(synced))

    worker = threading.Thread(target=work)
    worker.start()
    try:
        wait_until(lambda: len(synced) > 20)
        yield synced
    finally:
        ending.set()
        worker.join()


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_live_snapshot_mounts_read_only_on_two_nodes_with_every_synced_file(driver, kind):
    driver.create("src", SIZES[kind], access=capability(kind))
    with busy(driver.mount("src", capability(kind))) as synced:
        promised = list(synced)
        snapshot = driver.snapshot("src", "live")
    access = capability(kind, "MULTI_NODE_READER_ONLY")
    driver.create("view", SIZES[kind], of_snapshot(snapshot), access)
    second = Driver(driver.cluster, "node-2")
    try:
        for target in driver.mount("view", access), second.mount("view", access):
            assert all((target / str(number)).read_bytes() == noise(100, number) for number in promised)
            with pytest.raises(OSError, match="Read-only"):
                save(target / "new", b"no")
        assert driver.stats("view", driver.publish("view", access)).usage[0].available == 0
    finally:
        second.end()
    driver.cluster.cli("volume", "export", "src", "snapshot.img", "--snapshot", "live")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", "snapshot.img", driver.cluster.volume("view")["endpoint"])


def is_frozen(path):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.ioctl(descriptor, FIFREEZE)
        fcntl.ioctl(descriptor, FITHAW)
        return False
    except OSError:
        return True
    finally:
        os.close(descriptor)


def needs_recovery(cluster, *flags):
    cluster.cli("volume", "export", *flags[:1], "out.img", *flags[1:])
    return "needs_recovery" in run("/sbin/dumpe2fs", "-h", "out.img").stdout


def test_a_filesystem_is_frozen_for_a_snapshot_when_asked(driver):
    driver.create("src")
    target = driver.mount("src")
    (target / "unsynced").write_bytes(CONTENT)
    with busy(target):
        driver.snapshot("src", "plain")
        driver.snapshot("src", "frozen", freezeFilesystemForSnapshot="true")
    assert needs_recovery(driver.cluster, "src", "--snapshot", "plain")
    assert not needs_recovery(driver.cluster, "src", "--snapshot", "frozen")
    run("/sbin/debugfs", "-R", "dump unsynced dumped", "out.img")
    assert load("dumped") == CONTENT

    driver.create("always", freezeFilesystemForSnapshot="true")
    with busy(driver.mount("always")):
        driver.create("copy", source=of_volume("always"))
    driver.cluster.await_clone("copy", "completed")
    assert not needs_recovery(driver.cluster, "copy")


def test_a_filesystem_is_thawed_when_the_driver_dies(driver):
    driver.create("src")
    target = driver.mount("src")
    driver.process.stop()
    driver.cluster.rest("POST", "/v1/volumes/src/snapshots", {"name": "snap", "freeze": True})
    reported = threading.Event()

    def deaf_to_freezes(method, path, body):
        """Never passes on that a filesystem is frozen, so the freeze lasts."""
        return driver.cluster.rest(method, path) if method == "GET" else reported.set()

    with stand_in_for_manager(driver.cluster, deaf_to_freezes):
        driver.start()
        assert reported.wait(PATIENCE) and is_frozen(target)
        driver.process.crash()
        wait_until(lambda: not is_frozen(target))
    save(target / "file", CONTENT)


@pytest.fixture
def cgroups():
    """One that stands for a container, and one for the host."""
    roots = [line.split()[1] for line in Path("/proc/mounts").read_text().splitlines() if " cgroup2 " in line]
    if not roots or not os.access(roots[0], os.W_OK):
        pytest.skip("there is no cgroup v2 tree to write to")
    made = [Path(roots[0], f"drover-test-{os.urandom(4).hex()}") for _ in range(2)]
    made[0].mkdir()
    yield made
    for folder in filter(Path.exists, made):
        wait_until(lambda: not (folder / "cgroup.procs").read_text())
        folder.rmdir()


@pytest.mark.parametrize("kind", ["ext4", "block"])
def test_mounts_outlive_the_drivers_whole_container(cgroups, driver, kind):
    container, host = cgroups
    driver.process.stop()
    os.mkdir(driver.node)
    run("mount", "--bind", "--make-shared", driver.node, driver.node)
    try:
        enter = "sh", "-c", 'echo 0 > "$0/cgroup.procs" && exec unshare --mount --propagation unchanged "$@"', container
        driver.start("--process-cgroup", host, wrapper=enter)
        driver.create("vol", access=capability(kind))
        target = driver.mount("vol", capability(kind))
        (container / "cgroup.kill").write_text("1")
        driver.process.wait()
        save(file_in(target), CONTENT)
        driver.start(wrapper=enter)
        assert driver.mount("vol", capability(kind)) == target
        assert not driver.stats("vol", target).volume_condition.abnormal
        assert os.statvfs(driver.publish("vol", capability(kind), "reader", readonly=True)).f_flag & os.ST_RDONLY
        driver.unmount("vol")
        assert load(file_in(driver.mount("vol", capability(kind)))) == CONTENT
        driver.unmount("vol")
        driver.process.stop()
    finally:
        run("umount", "--lazy", driver.node)


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_pod_outlives_its_controller_and_a_lost_front_end_is_replaced_for_the_next_pod(driver, kind):
    driver.create("vol", SIZES[kind], access=capability(kind))
    target = driver.mount("vol", capability(kind))
    save(target / "file", CONTENT)
    kill(driver.cluster.volume("vol")["engine"]["pid"])
    save(target / "later", CONTENT)
    assert not driver.stats("vol", target).volume_condition.abnormal
    kill(*device_helpers("serve", driver.cluster))
    wait_until(lambda: "lost its connection" in driver.stats("vol", target).volume_condition.message)
    assert driver.stats("vol", target).volume_condition.abnormal
    driver.NodeUnpublishVolume(volume_id="vol", target_path=str(target))
    assert load(driver.publish("vol", capability(kind), "next") / "file") == CONTENT


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_filesystem_that_has_shut_down_is_mounted_again_for_the_next_pod(driver, kind):
    driver.create("vol", SIZES[kind], access=capability(kind))
    target = driver.mount("vol", capability(kind))
    save(target / "file", CONTENT)
    run("/sbin/xfs_io", "-x", "-c", "shutdown", target)
    assert driver.stats("vol", target).volume_condition.abnormal
    driver.NodeUnpublishVolume(volume_id="vol", target_path=str(target))
    target = driver.publish("vol", capability(kind), "next")
    save(target / "new", CONTENT)
    assert load(target / "file") == CONTENT and not driver.stats("vol", target).volume_condition.abnormal


def test_a_container_with_a_copy_of_the_mounts_does_not_hold_the_volume(driver, processes):
    driver.create("vol")
    driver.mount("vol")
    bystander = processes.start("unshare", "--mount", "sh", "-c", "echo started >&2; exec sleep 600")
    wait_until(lambda: "started" in bystander.output())
    driver.unmount("vol")
    assert not drover_devices()
    bystander.crash()


def test_only_an_empty_volume_is_formatted(driver):
    driver.create("raw")
    driver.cluster.write("raw", 5 * MIB, b"precious")
    driver.create("copy", source=of_volume("raw"))
    driver.create("other")
    driver.mount("other")
    driver.unmount("other")
    for name, access, words in [("raw", capability(), "it holds data"), ("copy", capability(), "it holds data"),
                                ("other", capability("xfs"), "holds ext4, not xfs")]:
        with fails(FAILED_PRECONDITION, words):
            driver.mount(name, access)
    assert not drover_devices()
    assert driver.cluster.content("raw") == bytes(5 * MIB) + b"precious" + bytes(27 * MIB - 8)

    # What an interrupted mkfs has left is not data.
    driver.cluster.rest("PATCH", "/v1/volumes/raw", {"formatting": True})
    assert (driver.mount("raw") / "lost+found").exists() and not driver.cluster.volume("raw")["formatting"]


def test_options_are_arguments_and_never_reach_a_shell(driver):
    driver.create("vol", GIB, mkfsParams="-L '$(touch x);y' -I 512")
    target = driver.mount("vol", capability(flags=["noatime", "nodev"]))
    assert os.statvfs(target).f_flag & (os.ST_NOATIME | os.ST_NODEV) == os.ST_NOATIME | os.ST_NODEV
    device = run("findmnt", "--noheadings", "--output", "SOURCE", target).stdout.strip()
    assert run("/sbin/e2label", device).stdout == "$(touch x);y\n"
    driver.unmount("vol")
    with pytest.raises(Exception, match="mount failed"):
        driver.mount("vol", capability(flags=["ro; touch x"]))
    assert not Path("x").exists() and not drover_devices()

    single = capability(mode="SINGLE_NODE_SINGLE_WRITER")
    driver.mount("vol", single)
    with fails(FAILED_PRECONDITION, "one writer"):
        driver.publish("vol", single, "second")
    with fails(FAILED_PRECONDITION, "still mounted"):
        driver.NodeUnstageVolume(volume_id="vol", staging_target_path=driver.staging_path("vol"))


@pytest.mark.parametrize("access", ["mount", "block"])
def test_csi_sanity(driver, access):
    sanity = Path(os.environ.get("DROVER_PEERS", "/nonexistent"), "csi-sanity")
    if not sanity.exists():
        pytest.skip("DROVER_PEERS names no folder that holds csi-sanity")
    here = Path().absolute()
    process = driver.cluster.processes.start(
        sanity, "--csi.endpoint", driver.endpoint, "--csi.testvolumeaccesstype", access,
        "--csi.mountdir", here / "mount", "--csi.stagingdir", here / "staging", "--ginkgo.no-color", "--ginkgo.v")
    assert process.wait(600) == 0, process.output()[-20000:]
    print(*re.findall(r"\[SKIPPED\] (?!in )\w.*|Ran \d+ of.*", process.output()), sep="\n")
    assert int(re.search(r"(\d+) Passed \| 0 Failed", process.output())[1]) >= 70
