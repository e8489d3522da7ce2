"""What GetCapacity offers, the scheduler accepts."""

import pytest

from clusters import Cluster
from images import KIB, MIB
from kubelet import RESOURCE_EXHAUSTED, Driver, capability, fails
from processes import wait_until

DISKS = {"node-1": 400 * MIB, "node-2": 200 * MIB, "node-3": 100 * MIB}
BLOCK = capability("block")


@pytest.fixture
def driver(processes, mount):
    """Each node has a disk of its own, whose free space nothing else changes."""
    cluster = Cluster(processes)
    cluster.folder.mkdir()
    for name, size in DISKS.items():
        mount(cluster.folder / name, "tmpfs", size)
    started = Driver(cluster.start_separately())
    yield started
    started.end()
    cluster.end()


def offer(driver, access=BLOCK, **parameters):
    """The available capacity and the maximum volume size."""
    reply = driver.GetCapacity(volume_capabilities=[access], parameters=parameters)
    assert reply.HasField("maximum_volume_size")
    return reply.available_capacity, reply.maximum_volume_size.value


def nodes_of(driver, name):
    return sorted(each["node"] for each in driver.cluster.volume(name)["replicas"])


@pytest.mark.parametrize("thin", ["true", "false"])
@pytest.mark.parametrize("replicas", [1, 2, 3])
def test_the_largest_volume_offered_gets_all_its_replicas(driver, thin, replicas):
    parameters = dict(thin=thin, numberOfReplicas=str(replicas))
    available, largest = offer(driver, **parameters)
    disk = list(DISKS.values())[replicas - 1]
    assert 0.94 * disk < largest < 0.95 * disk and largest <= available
    driver.create("vol", largest, access=BLOCK, **parameters)
    assert nodes_of(driver, "vol") == list(DISKS)[:replicas]


def test_what_a_thick_volume_has_yet_to_write_is_not_offered(driver):
    thick = dict(thin="false", numberOfReplicas="1")
    driver.create("first", 300 * MIB, access=BLOCK, **thick)
    available, largest = offer(driver, **thick)
    assert 189 * MIB < largest < 190 * MIB and 360 * MIB < available < 365 * MIB
    with fails(RESOURCE_EXHAUSTED, "free, and needs"):
        driver.create("larger", largest + 64 * KIB, access=BLOCK, **thick)
    driver.create("second", largest, access=BLOCK, **thick)
    assert 94 * MIB < offer(driver, **thick)[1] < 95 * MIB
    assert offer(driver, capability("xfs"), **thick) == (0, 0)


def test_the_offer_keeps_to_the_over_provisioning_limit(driver):
    driver.cluster.rest("PATCH", "/v1/settings", {"overProvisioningPercent": 50})
    driver.create("first", 20 * MIB, access=BLOCK)
    available, largest = offer(driver)
    assert available == largest == 30 * MIB
    driver.create("second", largest, access=BLOCK)
    assert nodes_of(driver, "second") == list(DISKS) and offer(driver) == (0, 0)
    largest = offer(driver, numberOfReplicas="1")[1]
    with fails(RESOURCE_EXHAUSTED, "would pass its limit"):
        driver.create("larger", largest + 4 * KIB, access=BLOCK, numberOfReplicas="1")
    driver.create("third", largest, access=BLOCK, numberOfReplicas="1")


def test_nodes_that_drain_or_are_down_offer_nothing(driver):
    thick = dict(thin="false", numberOfReplicas="1")
    driver.cluster.rest("PATCH", "/v1/nodes/node-1", {"draining": True})
    driver.cluster.power_off("node-2")
    available, largest = offer(driver, **thick)
    assert 94 * MIB < available == largest < 95 * MIB
    driver.create("vol", largest, access=BLOCK, **thick)
    assert nodes_of(driver, "vol") == ["node-3"]
    wait_until(lambda: offer(driver, capability(), **thick) == (0, 0))
