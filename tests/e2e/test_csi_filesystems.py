"""What the node formats, what it never formats, and filesystems that are not as their class says."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from images import GIB, KIB, MIB, noise, patch
from kubelet import (FAILED_PRECONDITION, INTERNAL, capability, drover_devices, fails, of_snapshot, of_volume,
                     skip_unless_mountable)
from processes import run, wait_until

SIZES = {"ext2": 32 * MIB, "ext3": 32 * MIB, "ext4": 32 * MIB, "xfs": 300 * MIB}
CONTENT = noise(MIB)
WITHOUT_RESOURCE = "setpriv", "--bounding-set", "-sys_resource"


@pytest.fixture(autouse=True)
def mountable():
    skip_unless_mountable()


def create(driver, name, size=32 * MIB, source=None, kind="ext4", **parameters):
    driver.create(name, size, source, capability(kind), numberOfReplicas="1", **parameters)


def save(path):
    with open(path, "wb") as file:
        file.write(CONTENT)
        os.fsync(file.fileno())


def create_used(driver, name, kind="ext4", size=None):
    create(driver, name, size or SIZES[kind], kind=kind)
    save(driver.mount(name, capability(kind)) / "kept")
    driver.unmount(name)


def write(driver, name, offset, data):
    driver.cluster.write(name, offset, data)
    driver.cluster.cli("volume", "detach", name)


def import_image(driver, name, image):
    driver.cluster.cli("volume", "import", name, image, "--replicas", 1)


def flag_as_formatting(driver, name):
    assert driver.cluster.rest("PATCH", f"/v1/volumes/{name}", {"formatting": True})[0] == 200


def make_filesystem(kind, *flags):
    Path("image").unlink(missing_ok=True)
    run("truncate", "--size", SIZES[kind], "image")
    run(f"/sbin/mkfs.{kind}", "-q", *flags, "image")
    return "image"


def restart(driver, *wrapper):
    driver.process.stop()
    driver.start(wrapper=wrapper)


def with_tool(name, script):
    """A wrapper for the driver, under which `script` stands in for a program."""
    Path("tools").mkdir(exist_ok=True)
    Path("tools", name).write_text(script)
    Path("tools", name).chmod(0o755)
    return "env", f"PATH={Path('tools').absolute()}:{os.environ['PATH']}"


def type_of(target):
    device = run("findmnt", "--noheadings", "--nofsroot", "--output", "SOURCE", target).stdout.strip()
    return run("/sbin/blkid", "--probe", "--match-tag", "TYPE", "--output", "value", device).stdout.strip()


def capacity(target):
    return os.statvfs(target).f_blocks * os.statvfs(target).f_frsize


def copies_of(driver, name):
    """Makes a copy in each way, and gives their names."""
    driver.cluster.cli("backup", "target", Path("store").absolute().as_uri())
    snapshot, backup = driver.snapshot(name, "local"), driver.snapshot(name, "stored", type="bak")
    wait_until(lambda: driver.ListSnapshots(snapshot_id=backup).entries[0].snapshot.ready_to_use)
    lazily = dict(cloneMode="lazy", manualFlatten="true")
    copies = {"full": (of_volume(name), {}), "linked": (of_volume(name), dict(cloneMode="linked")),
              "lazy": (of_volume(name), lazily), "restored": (of_snapshot(snapshot), {}),
              "fetched": (of_snapshot(backup), {}), "fetched-lazily": (of_snapshot(backup), lazily)}
    for copy, (source, parameters) in copies.items():
        create(driver, copy, source=source, **parameters)
    return copies


def test_every_copy_of_an_unused_claim_mounts(driver):
    create(driver, "unused")
    for name in copies_of(driver, "unused"):
        save(driver.mount(name) / "first")
        driver.unmount(name)
    assert (driver.mount("fetched-lazily") / "first").read_bytes() == CONTENT

    for size, made in (32 * MIB, "ext4"), (300 * MIB, "xfs"):
        create(driver, f"as-{made}", size, of_volume("unused"), "xfs")
        assert type_of(driver.mount(f"as-{made}", capability("xfs"))) == made

    reader = capability(mode="MULTI_NODE_READER_ONLY")
    driver.create("view", source=of_snapshot("snap://unused/local"), access=reader)
    assert os.listdir(driver.mount("view", reader)) == ["lost+found"]
    assert driver.cluster.content("view") == driver.cluster.content("unused") == bytes(32 * MIB)


def test_no_copy_of_raw_data_is_formatted(driver):
    create(driver, "raw")
    write(driver, "raw", 21 * MIB, b"precious")
    for name in copies_of(driver, "raw"):
        with fails(FAILED_PRECONDITION, "it holds data"):
            driver.mount(name)
        assert driver.cluster.content(name) == bytes(21 * MIB) + b"precious" + bytes(11 * MIB - 8)


def test_data_at_the_far_end_of_a_large_volume_is_found(driver):
    create(driver, "large", 1024 * GIB)
    write(driver, "large", 1024 * GIB - 1, b"!")
    with fails(FAILED_PRECONDITION, "it holds data"):
        driver.mount("large")


def test_a_copy_whose_data_cannot_be_read_is_not_formatted(driver):
    create(driver, "raw")
    write(driver, "raw", 21 * MIB, b"precious")
    driver.cluster.rest("PATCH", "/v1/settings", {"sourceWaitSeconds": 1})
    driver.cluster.cli("backup", "target", Path("store").absolute().as_uri())
    driver.cluster.cli("backup", "create", "raw", "stored", "--wait")
    create(driver, "copy", source=of_snapshot("bk://raw/stored"), cloneMode="lazy", manualFlatten="true")
    driver.attach("copy", capability())
    os.rename("store", "away")
    with pytest.raises(Exception, match="look for data in copy"):
        driver.mount("copy")
    os.rename("away", "store")
    assert driver.cluster.content("copy") == bytes(21 * MIB) + b"precious" + bytes(11 * MIB - 8)


@pytest.mark.parametrize("kind", ["ext2", "ext4", "xfs"])
def test_a_stale_flag_costs_no_file(driver, kind):
    create_used(driver, "vol", kind)
    flag_as_formatting(driver, "vol")
    assert (driver.mount("vol", capability(kind)) / "kept").read_bytes() == CONTENT
    assert not driver.cluster.volume("vol")["formatting"]
    driver.unmount("vol")

    write(driver, "vol", 0, bytes(4 * KIB))
    flag_as_formatting(driver, "vol")
    with fails(FAILED_PRECONDITION, "it holds data"):
        driver.mount("vol", capability(kind))


def test_a_stale_flag_spares_files_that_were_never_mounted_and_other_content(driver):
    Path("tree").mkdir()
    save("tree/kept")
    import_image(driver, "filled", make_filesystem("ext4", "-d", "tree"))
    flag_as_formatting(driver, "filled")
    assert (driver.mount("filled") / "kept").read_bytes() == CONTENT
    run("/sbin/mkswap", "image")
    import_image(driver, "swap", "image")
    flag_as_formatting(driver, "swap")
    with fails(FAILED_PRECONDITION, "holds swap"):
        driver.mount("swap")


def test_a_flagged_mkfs_that_stopped_before_its_superblock_is_done_again(driver):
    patch(make_filesystem("ext4"), 0, bytes(2 * KIB))
    import_image(driver, "vol", "image")
    with fails(FAILED_PRECONDITION, "it holds data"):
        driver.mount("vol")
    flag_as_formatting(driver, "vol")
    save(driver.mount("vol") / "first")
    driver.unmount("vol")
    driver.cluster.cli("volume", "export", "vol", "image")
    run("/sbin/e2fsck", "-nf", "image")


def interrupt_ext4(driver):
    """The third sync of the device comes after all but the first block."""
    if not shutil.which("strace"):
        pytest.skip("failing a chosen call needs strace")
    tracer = driver.cluster.processes.start("strace", "--follow-forks", "--detach-on=execve", "--trace=fsync",
                                            "--inject=fsync:error=EIO:when=3", "--attach", driver.process.pid)
    wait_until(lambda: "attached" in tracer.output() or tracer.poll() is not None)
    if tracer.poll() is not None:
        pytest.skip("strace may not attach to a process here")
    with fails(INTERNAL, "flush"):
        driver.mount("vol")
    tracer.terminate()
    tracer.wait()


def interrupt_xfs(driver):
    """The last write of mkfs.xfs clears the superblock's mark."""
    restart(driver, *with_tool("mkfs.xfs", f"""#!{sys.executable}
import os, subprocess, sys
subprocess.run(["/sbin/mkfs.xfs", *sys.argv[1:]], check=True)
os.pwrite(os.open(sys.argv[-1], os.O_WRONLY | os.O_SYNC), b"\\1", 126)
sys.exit(1)
"""))
    with fails(INTERNAL, "mkfs.xfs failed"):
        driver.mount("vol", capability("xfs"))
    restart(driver)


@pytest.mark.parametrize("kind, interrupt", [("ext4", interrupt_ext4), ("xfs", interrupt_xfs)])
def test_a_clone_from_the_middle_of_an_mkfs_is_formatted_unless_it_was_written_since(driver, kind, interrupt):
    create(driver, "vol", SIZES[kind], kind=kind)
    interrupt(driver)
    assert not driver.cluster.volume("vol")["formatting"]
    for name in "copy", "written":
        create(driver, name, 2 * SIZES[kind], of_volume("vol"), kind)
        driver.cluster.await_clone(name, "completed")
    for name in "copy", "vol":
        save(driver.mount(name, capability(kind)) / "first")
    write(driver, "written", 21 * MIB, CONTENT[:16 * KIB])
    with pytest.raises(Exception, match="it holds data|mount failed"):
        driver.mount("written", capability(kind))
    driver.cluster.cli("volume", "export", "written", "image")
    with open("image", "rb") as image:
        assert os.pread(image.fileno(), 16 * KIB, 21 * MIB) == CONTENT[:16 * KIB]


def test_an_ext4_of_an_odd_size_mounts_without_cap_sys_resource(driver):
    restart(driver, *WITHOUT_RESOURCE)
    create_used(driver, "src", size=256 * MIB)
    # The last two end in a group that resize2fs leaves out, and in one that it just takes.
    for size in 410 * 10**6, 1080 * 10**6, GIB + 15 * MIB:
        create(driver, f"of-{size}", size, of_volume("src"))
        target = driver.mount(f"of-{size}")
        assert (target / "kept").read_bytes() == CONTENT and capacity(target) > 0.85 * size
        assert not driver.stats(f"of-{size}", target).volume_condition.abnormal
        driver.NodeExpandVolume(volume_id=f"of-{size}", volume_path=str(target))
    assert "has not grown" not in driver.process.output()


@pytest.mark.parametrize("kind, tool", [("ext4", "resize2fs"), ("xfs", "xfs_growfs")])
def test_a_failure_to_grow_is_reported_and_costs_no_mount(driver, kind, tool):
    create_used(driver, "src", kind)
    create(driver, "copy", 2 * SIZES[kind], of_volume("src"), kind)
    restart(driver, *with_tool(tool, "#!/bin/sh\necho it is stuck; exit 1\n"))
    target = driver.mount("copy", capability(kind))
    condition = driver.stats("copy", target).volume_condition
    assert condition.abnormal and "has not grown" in condition.message and "it is stuck" in driver.process.output()
    assert (target / "kept").read_bytes() == CONTENT and capacity(target) < SIZES[kind]
    driver.unmount("copy")
    restart(driver)
    target = driver.mount("copy", capability(kind))
    assert capacity(target) > SIZES[kind] and not driver.stats("copy", target).volume_condition.abnormal


@pytest.mark.parametrize("kind, other, flags", [("ext4", "xfs", ["noatime,logbsize=256k", "nodev", "inode64"]),
                                                ("xfs", "ext4", ["noatime", "data=ordered,nodev"]),
                                                ("ext2", "ext4", ["noatime", "data=ordered", "nodev"])])
def test_a_clone_mounts_in_a_class_with_another_filesystems_options(driver, kind, other, flags):
    create_used(driver, "src", kind)
    create(driver, "copy", SIZES[kind], of_volume("src"), other)
    for _ in range(2):
        target = driver.mount("copy", capability(other, flags=flags))
    assert (target / "kept").read_bytes() == CONTENT and type_of(target) == kind
    assert os.statvfs(target).f_flag & (os.ST_NOATIME | os.ST_NODEV) == os.ST_NOATIME | os.ST_NODEV
    assert "mount options are left out" in driver.process.output()
    with fails(INTERNAL, "mount failed"):
        driver.mount("src", capability(kind, flags=["misspelt"]))
    assert len(drover_devices("copy")) == 1 and not drover_devices("src")


@pytest.mark.parametrize("kind", ["ext2", "ext3"])
def test_an_older_ext_mounts_grows_and_stays_what_it_is(driver, kind):
    Path("tree").mkdir()
    save("tree/kept")
    import_image(driver, "src", make_filesystem(kind, "-d", "tree"))
    create(driver, "copy", 2 * SIZES[kind], of_volume("src"))
    source, copy = driver.mount("src"), driver.mount("copy")
    assert driver.mount("src", capability(kind)) == source
    assert (copy / "kept").read_bytes() == CONTENT and capacity(copy) > 1.9 * capacity(source)
    stats = driver.stats("copy", copy)
    assert (stats.usage[0].total, stats.volume_condition.abnormal, type_of(copy)) == (capacity(copy), False, kind)
