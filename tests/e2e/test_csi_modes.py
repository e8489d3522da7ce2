"""The clone modes as CSI offers them."""

import pytest

from images import MIB, assert_same, noise
from kubelet import (INVALID_ARGUMENT, NOT_FOUND, Driver, capability, fails, of_snapshot, of_volume,
                     skip_unless_mountable)

CONTENT = noise(4 * MIB)
READER = capability("block", "MULTI_NODE_READER_ONLY")
WRITER = capability("block")


def snapshot_of_content(driver):
    driver.cluster.make("src", CONTENT)
    return driver.snapshot("src", "snap")


@pytest.mark.parametrize("asked, mode", [("linked", "linked"), ("linked-clone", "linked"), ("lazy", "lazy")])
def test_the_class_chooses_the_mode(driver, asked, mode):
    snapshot_of_content(driver)
    parameters = dict(cloneMode=asked, cloneSlice="64Ki", manualFlatten="true")
    assert driver.create("plain", access=WRITER, **parameters).capacity_bytes == 32 * MIB
    for _ in range(2):
        assert driver.create("copy", 8 * MIB, of_volume("src"), WRITER, **parameters).capacity_bytes == 8 * MIB
    driver.attach("copy", WRITER)
    assert (driver.cluster.volume("copy")["cloneMode"], driver.cluster.volume("copy")["cloneStatus"]["stage"]) == (
        mode, "metadata-installed")
    assert_same(driver.cluster.content("copy"), CONTENT + bytes(4 * MIB))


def test_a_snapshot_that_is_only_read_is_not_copied(driver):
    snapshot = snapshot_of_content(driver)
    for size in 1, 1024 * MIB:
        view = driver.create("view", size, of_snapshot(snapshot), READER, numberOfReplicas="2", thin="false")
        assert (view.capacity_bytes, view.volume_context["isShallow"]) == (0, "true")
    assert driver.create("copied", 4 * MIB, of_snapshot(snapshot), READER, cloneMode="full-copy").capacity_bytes > 0
    assert driver.create("of-regular", 4 * MIB, of_volume("src"), READER).capacity_bytes > 0
    for words, arguments in (
            ("is a regular volume", dict(source=of_volume("src"), access=READER, cloneMode="shallow")),
            ("read-only access modes", dict(source=of_snapshot(snapshot), access=WRITER, cloneMode="shallow")),
            ("must be thin", dict(source=of_snapshot(snapshot), access=WRITER, cloneMode="linked", thin="false"))):
        with fails(INVALID_ARGUMENT, words):
            driver.create("refused", **arguments)
    with fails(INVALID_ARGUMENT, "cannot have snapshots"):
        driver.snapshot("view", "again")
    with fails(INVALID_ARGUMENT, "cannot be expanded"):
        driver.ControllerExpandVolume(volume_id="view", capacity_range={"required_bytes": MIB})
    with fails(INVALID_ARGUMENT, "cannot be written"):
        driver.attach("view", WRITER)
    assert not driver.ValidateVolumeCapabilities(volume_id="view", volume_capabilities=[WRITER]).HasField("confirmed")

    driver.DeleteSnapshot(snapshot_id=snapshot)
    driver.DeleteVolume(volume_id="src")
    assert not driver.ListSnapshots().entries
    with fails(NOT_FOUND):
        driver.create("late", 1, of_snapshot(snapshot), READER)
    second = driver.create("second", 1, of_volume("view"), READER)
    assert (second.capacity_bytes, second.content_source.volume.volume_id) == (0, "view")
    driver.DeleteVolume(volume_id="view")
    assert driver.create("regular", 0, of_volume("second"), WRITER).capacity_bytes == len(CONTENT)
    driver.DeleteVolume(volume_id="second")
    driver.cluster.await_clone("regular", "completed")
    assert_same(driver.cluster.content("regular"), CONTENT)
    for name in "view", "regular", "copied", "of-regular":
        driver.DeleteVolume(volume_id=name)
    driver.cluster.await_empty()


def test_a_static_volume_names_a_snapshot(driver):
    skip_unless_mountable()
    driver.create("src")
    (driver.mount("src") / "file").write_bytes(CONTENT)
    driver.unmount("src")
    snapshot = driver.snapshot("src", "snap")
    access = capability(mode="SINGLE_NODE_READER_ONLY")
    assert driver.ValidateVolumeCapabilities(volume_id=snapshot, volume_capabilities=[access]).HasField("confirmed")
    with fails(NOT_FOUND):
        driver.attach("snap://src/absent", access)
    other = Driver(driver.cluster, "node-2")
    try:
        targets = [each.mount(snapshot, access) for each in (driver, other)]
        driver.DeleteSnapshot(snapshot_id=snapshot)
        assert [each.available for each in driver.stats(snapshot, targets[0]).usage] == [0, 0]
        driver.unmount(snapshot)
        assert (targets[1] / "file").read_bytes() == CONTENT
    finally:
        other.end()
    driver.DeleteVolume(volume_id="src")
    driver.cluster.await_empty()
