"""The CSI calls that need no mount."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest

from clusters import connected
from images import GIB, KIB, MIB, assert_same, make_mixed_image, noise
from kubelet import (ABORTED, ALREADY_EXISTS, CSI, FAILED_PRECONDITION, INVALID_ARGUMENT, NOT_FOUND, OUT_OF_RANGE,
                     RESOURCE_EXHAUSTED, UNAVAILABLE, capability, compiled, fails, of_snapshot, of_volume,
                     stand_in_for_manager)
from processes import BIN, ROOT, refused, run, wait_until

BLOCK = capability("block")


def test_our_contract_is_a_part_of_the_specifications():
    theirs = Path(os.environ.get("DROVER_PEERS", "/nonexistent"), "csi.proto")
    if not theirs.exists():
        pytest.skip("DROVER_PEERS names no folder that holds the specification's csi.proto")

    def facts(scope, prefix=""):
        for message in getattr(scope, "message_type", None) or getattr(scope, "nested_type", []):
            yield from ((prefix + message.name, each.name, each.number, each.type, each.type_name, each.label)
                        for each in message.field)
            yield from facts(message, f"{prefix}{message.name}.")
        for enum in scope.enum_type:
            yield from ((prefix + enum.name, each.name, each.number) for each in enum.value)
        for service in getattr(scope, "service", []):
            yield from ((service.name, each.name, each.input_type, each.output_type, each.server_streaming)
                        for each in service.method)

    ours = set(facts(compiled(ROOT / "proto/csi.proto")[-1]))
    assert len(ours) > 150 and ours - set(facts(compiled(theirs)[-1])) == set()


def test_creates_repeat_concurrently_and_across_a_restart(driver):
    def create(_):
        try:
            return driver.create("Any name/at all", 10 * MIB + 1, numberOfReplicas="2")
        except grpc.RpcError as error:
            assert error.code() == ABORTED
            return create(_)

    with ThreadPoolExecutor(8) as pool:
        volumes = list(pool.map(create, range(8)))
    driver.process.crash()
    driver.start()
    assert volumes == [create(0)] * 8 and volumes[0].capacity_bytes == 10 * MIB + 4 * KIB
    assert [each["numberOfReplicas"] for each in driver.cluster.json("volume", "ls")] == [2]
    for size, parameters in ((20 * MIB, {"numberOfReplicas": "2"}), (MIB, {"numberOfReplicas": "1"}),
                             (MIB, {"numberOfReplicas": "2", "mkfsParams": "-q"})):
        with fails(ALREADY_EXISTS):
            driver.create("Any name/at all", size, **parameters)
    for _ in range(2):
        driver.DeleteVolume(volume_id=volumes[0].volume_id)
    assert driver.create("Any name/at all", 20 * MIB).capacity_bytes == 20 * MIB
    refused("in use", CSI, "--endpoint", driver.endpoint, "--node-id", "other")


def test_errors_have_the_specifications_codes_and_leave_nothing(driver):
    driver.create("src")
    snapshot = driver.snapshot("src", "snap")
    for code, words, arguments in [
        (NOT_FOUND, "absent", dict(source=of_volume("absent"))),
        (NOT_FOUND, "absent", dict(source=of_snapshot("snap://src/absent"))),
        (NOT_FOUND, "absent", dict(backingImage="absent")),
        (INVALID_ARGUMENT, "snapshot_id", dict(source=of_snapshot("snap://src"))),
        (INVALID_ARGUMENT, "volume_id", dict(source=of_volume("../src"))),
        (OUT_OF_RANGE, "smaller than the source", dict(size=MIB, source=of_volume("src"))),
        (OUT_OF_RANGE, "smaller than the source", dict(size=MIB, source=of_snapshot(snapshot))),
        (OUT_OF_RANGE, "at most", dict(size=2**62)),
        (INVALID_ARGUMENT, "negative", dict(size=-1)),
        (RESOURCE_EXHAUSTED, "free, and needs", dict(size=8192 * GIB, thin="false")),
        (INVALID_ARGUMENT, '"numberOfReplica": there is no such', dict(numberOfReplica="3")),
        (INVALID_ARGUMENT, '"numberOfReplicas"', dict(numberOfReplicas="many")),
        (INVALID_ARGUMENT, '"encrypted": Drover does not encrypt', dict(encrypted="true")),
        (INVALID_ARGUMENT, '"fromBackup"', dict(fromBackup="s3://bucket")),
        (INVALID_ARGUMENT, '"cloneMode"', dict(cloneMode="magic")),
        (INVALID_ARGUMENT, "ntfs", dict(access=capability("ntfs"))),
        (INVALID_ARGUMENT, "MULTI_NODE_MULTI_WRITER", dict(access=capability(mode="MULTI_NODE_MULTI_WRITER"))),
    ]:
        with fails(code, words):
            driver.create("new", **arguments)
    with fails(INVALID_ARGUMENT, '"typ"'):
        driver.snapshot("src", "other", typ="snap")
    wait_until(lambda: [each["name"] for each in driver.cluster.json("volume", "ls")] == ["src"])
    driver.cluster.manager.stop()
    with fails(UNAVAILABLE, "cannot reach the manager"):
        driver.DeleteVolume(volume_id="src")


def test_a_class_written_for_longhorn_works(driver):
    parameters = {"numberOfReplicas": " 2", "staleReplicaTimeout": "30", "fromBackup": "", "fsType": "ext4",
                  "encrypted": "false",
                  "dataLocality": "best-effort", "disableRevisionCounter": "true", "dataEngine": "v1",
                  "backingImage": "",
                  "csi.storage.k8s.io/pvc/name": "data", "csi.storage.k8s.io/pv/name": "pvc-1"}
    assert driver.create("pvc-1", **parameters).volume_context == {"fsType": "ext4"}
    assert "no effect here: dataEngine, dataLocality, disableRevisionCounter" in driver.process.output()
    assert driver.cluster.volume("pvc-1")["labels"]["csi.storage.k8s.io/pvc/name"] == "data"


def test_a_class_may_name_an_image_to_download(driver, web):
    image = make_mixed_image("base.img")
    for name in "first", "second":
        assert driver.create(name, MIB, backingImage="base",
                             backingImageURL=f"{web}/base.img").capacity_bytes == 16 * MIB
    driver.create("copy", 16 * MIB, of_volume("first"), numberOfReplicas="1")
    driver.attach("copy", BLOCK)
    assert_same(driver.cluster.content("copy"), image)


def test_publishing_a_clone_tells_its_progress_or_its_failure(driver, pause):
    cluster = driver.cluster
    cluster.make("src", noise(8 * MIB))
    pause.at(1)
    for name in "copy", "doomed":
        cluster.cli("volume", "clone", "src", name, "--clone-retries", 0)
    cluster.stop_instance(cluster.await_copying("doomed")["engine"])
    with fails(UNAVAILABLE, "is not completed: it is at"):
        driver.ControllerPublishVolume(volume_id="copy", node_id="node-1", volume_capability=BLOCK)
    with fails(FAILED_PRECONDITION, cluster.await_clone("doomed", "failed")["cloneStatus"]["error"]):
        driver.ControllerPublishVolume(volume_id="doomed", node_id="node-1", volume_capability=BLOCK)
    conditions = {each.volume.volume_id: each.status.volume_condition.abnormal for each in driver.ListVolumes().entries}
    assert conditions == {"copy": False, "doomed": True, "src": False}


@pytest.mark.parametrize("stays_served", [False, True])
def test_a_volume_is_published_to_one_node_unless_it_is_shared(driver, stays_served):
    def publish(node, access):
        return driver.ControllerPublishVolume(volume_id="vol", node_id=node,
                                              volume_capability=access).publish_context["endpoint"]

    driver.create("vol")
    with connected(publish("node-2", BLOCK)) as given_up:
        assert driver.cluster.volume("vol")["engine"]["node"] == "node-2"
        if stays_served:
            driver.cluster.cli("volume", "attach", "vol")
        with fails(FAILED_PRECONDITION, "in use on the node node-2"):
            publish("node-3", BLOCK)
        with fails(FAILED_PRECONDITION, "in use"):
            driver.DeleteVolume(volume_id="vol")
        driver.ControllerUnpublishVolume(volume_id="vol", node_id="node-2")
        with pytest.raises(Exception, match="nbd_pwrite"):
            given_up.pwrite(b"late", 0)
    shared = capability("block", "MULTI_NODE_MULTI_WRITER")
    with connected(publish("node-3", shared)) as staying, connected(publish("node-1", shared)) as leaving:
        leaving.pwrite(b"seen", 0)
        driver.ControllerUnpublishVolume(volume_id="vol", node_id="node-1")
        publish("node-1", shared)
        with pytest.raises(Exception, match="nbd_pwrite"):
            leaving.pwrite(b"late", 0)
        assert staying.pread(4, 0) == b"seen"
    assert driver.cluster.rest("PATCH", "/v1/volumes/vol", {"formatting": True, "ticket": "csi-node-2"})[0] == 409
    assert sorted(driver.ControllerGetVolume(volume_id="vol").status.published_node_ids) == ["node-1", "node-3"]
    driver.ControllerUnpublishVolume(volume_id="vol")
    driver.DeleteVolume(volume_id="vol")


def test_a_claim_that_was_rounded_up_is_cloned_at_the_size_it_asked_for(driver):
    assert driver.create("src", 100 * MIB, access=capability("xfs")).capacity_bytes == 300 * MIB
    assert driver.create("copy", 100 * MIB, of_volume("src"), capability("xfs")).capacity_bytes == 300 * MIB


def test_a_snapshot_is_restored_after_its_volume_is_deleted(driver):
    content = noise(8 * MIB)
    driver.create("src", 8 * MIB)
    driver.cluster.write("src", 0, content)
    snapshot = driver.snapshot("src", "snap", type="snap")
    driver.DeleteVolume(volume_id="src")
    assert driver.snapshot("src", "snap") == snapshot == "snap://src/snap"
    for _ in range(2):
        restored = driver.create("back", 8 * MIB, of_snapshot(snapshot))
        assert restored.content_source.snapshot.snapshot_id == snapshot
        driver.DeleteSnapshot(snapshot_id=snapshot)
    assert not driver.ListSnapshots().entries
    driver.attach("back", BLOCK)
    assert_same(driver.cluster.content("back"), content)
    driver.unmount("back")
    driver.DeleteVolume(volume_id="back")
    driver.cluster.await_empty()


def test_pages_hold_while_volumes_come_and_go(driver):
    for name in "bdfh":
        driver.create(name, numberOfReplicas="1")
    first = driver.ListVolumes(max_entries=2)
    driver.DeleteVolume(volume_id="d")
    driver.create("e", numberOfReplicas="1")
    rest = driver.ListVolumes(max_entries=3, starting_token=first.next_token)
    assert [each.volume.volume_id for each in [*first.entries, *rest.entries]] == list("bdefh") and not rest.next_token
    one, three = (driver.GetCapacity(parameters={"numberOfReplicas": count}).available_capacity for count in "13")
    assert 2.5 * three < one < 3.5 * three


def extents_in(messages):
    return [(each.byte_offset, each.size_bytes) for message in messages for each in message.block_metadata]


def test_snapshot_metadata_is_advertised_on_request(driver):
    def services():
        return {each.service.type for each in driver.GetPluginCapabilities().capabilities if each.HasField("service")}

    controller, snapshot_metadata = 1, 4
    assert services() == {controller}
    driver.process.stop()
    driver.start("--snapshot-metadata")
    assert services() == {controller, snapshot_metadata}


def test_allocated_and_changed_blocks_come_from_the_maps(driver):
    cluster = driver.cluster
    driver.create("vol", 16 * MIB)
    scattered = [(MIB + index * 8 * KIB, 4 * KIB) for index in range(10)]
    for offset, length in [(0, 64 * KIB), *scattered]:
        cluster.write("vol", offset, noise(length))
    first = driver.snapshot("vol", "first")
    cluster.write("vol", 4 * KIB + 10, b"changed")
    between = driver.snapshot("vol", "between")
    driver.ControllerExpandVolume(volume_id="vol", capacity_range={"required_bytes": 32 * MIB})
    with connected(cluster.attach("vol")) as client:
        client.trim(4 * KIB, MIB)
        client.trim(MIB, 8 * MIB)
        client.pwrite(b"new", 20 * MIB)
    second = driver.snapshot("vol", "second")
    driver.DeleteSnapshot(snapshot_id=between)
    driver.DeleteVolume(volume_id="vol")
    wait_until(lambda: cluster.volume("vol") is None)

    pages = driver.GetMetadataAllocated(snapshot_id=first, max_results=4)
    assert [len(each.block_metadata) for each in pages] == [4, 4, 3] and pages[0].volume_capacity_bytes == 16 * MIB
    assert extents_in(pages) == [(0, 64 * KIB), *scattered]
    assert extents_in(driver.GetMetadataAllocated(snapshot_id=first,
                                                  starting_offset=MIB + 8 * KIB + 1)) == scattered[1:]
    delta = driver.GetMetadataDelta(base_snapshot_id=first, target_snapshot_id=second)
    assert extents_in(delta) == [(4 * KIB, 4 * KIB), (MIB, 4 * KIB), (20 * MIB, 4 * KIB)]
    with fails(OUT_OF_RANGE):
        driver.GetMetadataAllocated(snapshot_id=first, starting_offset=16 * MIB + 1)
    with fails(NOT_FOUND):
        driver.GetMetadataDelta(base_snapshot_id=between, target_snapshot_id=second)
    wait_until(lambda: not any(cluster.folder.glob("*/run/*")), "the volume to be let go")


def test_a_manager_that_is_slow_to_place_a_volume_is_not_taken_for_a_full_one(driver):
    unplaced = []

    def slow_to_place(method, path, body):
        if "changedFrom" in path and unplaced:
            time.sleep(1)
            return 200, unplaced.pop()
        status, reply = driver.cluster.rest(method, path, body)
        if (method, path) == ("POST", "/v1/volumes"):
            assert reply["replicas"] == []
            unplaced.extend([reply] * 2)
        return status, reply

    driver.process.stop()
    with stand_in_for_manager(driver.cluster, slow_to_place):
        driver.start()
        driver.create("vol")
    assert not unplaced and driver.cluster.volume("vol")["replicas"]


def test_the_driver_links_neither_the_store_nor_the_s3_client():
    libraries = run("ldd", BIN / "drover-csi").stdout
    assert "libssl" in libraries and "libsqlite3" not in libraries
    assert b"libcurl" not in (BIN / "drover-csi").read_bytes()
