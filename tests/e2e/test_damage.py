"""Disks that damage data in silence: checked reads, read repair, scrubs, and a disk that keeps failing."""

import re
from pathlib import Path

import nbd
import pytest

from clusters import connected, kill
from images import KIB, MIB, assert_same, noise, patch
from monitors import metric, story
from processes import wait_until

BLOCK = 4 * KIB
CONTENT = noise(4 * MIB)


def directories(cluster, name):
    return [Path(replica["directory"]) for replica in cluster.volume(name)["replicas"]]


def file_with_block(folder, offset, pattern="*.img"):
    """The file that holds CONTENT's block at `offset`."""
    def holds(path):
        with open(path, "rb") as file:
            file.seek(offset)
            return file.read(BLOCK) == CONTENT[offset:offset + BLOCK]
    (path,) = filter(holds, folder.glob(pattern))
    return path


def damage(folder, offset):
    path = file_with_block(folder, offset)
    patch(path, offset + 100, b"rot")
    return path


def is_whole(path, offset):
    return path.read_bytes()[offset:offset + BLOCK] == CONTENT[offset:offset + BLOCK]


def rest(cluster, name):
    cluster.cli("volume", "detach", name)
    return cluster.await_rest(name)


def in_the_head(cluster):
    cluster.make("db", CONTENT)
    return directories(cluster, "db")


def in_a_snapshot(cluster):
    cluster.make("db", CONTENT)
    cluster.cli("snapshot", "create", "db", "snap")
    return directories(cluster, "db")


def in_a_lazy_base(cluster):
    cluster.make("source", CONTENT)
    cluster.cli("volume", "clone", "source", "db", "--mode", "lazy", "--manual-flatten")
    # Each replica fetches for itself, so the reads must reach them all.
    cluster.await_modes("db", "RW", "RW", "RW")
    for replica in cluster.volume("db")["replicas"]:
        cluster.cli("volume", "detach", "db")
        cluster.attach("db", "--node", replica["node"])  # A read goes to the replica on the controller's node.
        assert_same(cluster.content("db"), CONTENT)
    wait_until(lambda: all(
        any(is_whole(path, MIB) for path in folder.glob("*.img")) for folder in directories(cluster, "db")))
    return directories(cluster, "db")


@pytest.mark.parametrize("make", [in_the_head, in_a_snapshot, in_a_lazy_base])
def test_a_read_is_served_from_another_replica_and_repairs_the_block(nodes, make):
    folders = make(nodes)
    names = [replica["name"] for replica in rest(nodes, "db")["replicas"]]
    paths = [damage(folder, MIB) for folder in folders[:2]]

    # With no replica on its node, a controller reads from each in turn.
    uri = nodes.attach("db", "--node", nodes.add_node())

    def reads_right_and_has_repaired():
        with connected(uri) as client:
            for _ in range(6):
                assert_same(client.pread(2 * BLOCK, MIB - BLOCK), CONTENT[MIB - BLOCK:MIB + BLOCK])
        return all(is_whole(path, MIB) for path in paths)

    wait_until(reads_right_and_has_repaired)
    wait_until(lambda: metric(nodes, "volume_repaired_blocks_total", volume="db") == 2)
    wait_until(lambda: story(nodes, "db").count("repair: warning: repaired 1 block on") == 2)
    assert f"the block at {MIB} fails its checksum" in story(nodes, "db")
    volume = nodes.volume("db")
    assert volume["robustness"] == "healthy" and [replica["name"] for replica in volume["replicas"]] == names
    assert "has failed" not in story(nodes, "db")


def test_a_nodes_copy_of_a_backing_image_is_repaired_in_place(cluster):
    Path("base.img").write_bytes(CONTENT)
    cluster.cli("image", "create", "base", "base.img")
    cluster.cli("volume", "create", "db", "--backing-image", "base", "--wait")
    cluster.await_rest("db")
    cluster.attach("db", "--node", "node-1")
    cluster.cli("volume", "scrub", "db")
    (copy,) = (path for path in cluster.folder.glob("node-1/images/**/*") if path.is_file() and is_whole(path, MIB))
    for offset in MIB, 2 * MIB:
        patch(copy, offset + 100, b"rot")
    with connected(cluster.attach("db")) as client:
        wait_until(lambda: assert_same(client.pread(BLOCK, MIB), CONTENT[MIB:MIB + BLOCK]) or is_whole(copy, MIB))
    # The other block too, although nothing has read it.
    wait_until(lambda: copy.read_bytes() == CONTENT)
    rest(cluster, "db")
    assert_same(cluster.content("db"), CONTENT)
    assert cluster.volume("db")["robustness"] == "healthy"


def test_a_partial_write_does_not_seal_damage_in(cluster):
    folders = in_a_snapshot(cluster)
    damage(folders[0], MIB)
    cluster.write("db", MIB + 512, b"n" * 512)
    assert cluster.volume("db")["robustness"] == "healthy"
    for content in cluster.replica_contents("db"):
        assert_same(content, CONTENT[:MIB + 512] + b"n" * 512 + CONTENT[MIB + 1024:])


def test_with_one_replica_the_read_fails_and_the_volume_says_where(cluster):
    cluster.make("db", CONTENT, "--replicas", 1)
    rest(cluster, "db")
    damage(directories(cluster, "db")[0], MIB)
    with connected(cluster.attach("db")) as client:
        with pytest.raises(nbd.Error) as failure:
            client.pread(BLOCK, MIB)
        assert failure.value.errno == "EIO"
        assert_same(client.pread(MIB, 0), CONTENT[:MIB])
    volume = cluster.await_volume("db", lambda it: it["damage"])
    assert f"the block at {MIB} fails its checksum" in volume["damage"][0] and volume["robustness"] == "degraded"
    assert metric(cluster, "volume_damaged", volume="db") == 1
    cluster.refuses(f"the block at {MIB}", "volume", "scrub", "db")

    cluster.write("db", MIB, CONTENT[MIB:MIB + BLOCK])
    cluster.cli("volume", "scrub", "db")
    assert cluster.await_volume("db", lambda it: it["robustness"] == "healthy")["damage"] == []
    assert_same(cluster.content("db"), CONTENT)


@pytest.mark.parametrize("attached", [True, False])
def test_a_scrub_makes_three_whole_replicas_of_three_damaged_ones(cluster, attached):
    cluster.make("db", bytes(len(CONTENT)))
    cluster.write("db", 0, CONTENT[:2 * MIB])
    cluster.cli("snapshot", "create", "db", "snap")
    cluster.write("db", 2 * MIB, CONTENT[2 * MIB:])
    rest(cluster, "db")
    for index, folder in enumerate(directories(cluster, "db")):
        damage(folder, index * BLOCK)
        damage(folder, 3 * MIB + index * BLOCK)
    if attached:
        cluster.attach("db")
    scrub = cluster.json("volume", "scrub", "db")
    assert (scrub["state"], scrub["progress"], scrub["damagedBlocks"], scrub["repairedBlocks"]) == (
        "completed", 100, 6, 6)
    cluster.await_volume("db", lambda it: it["state"] == ("attached" if attached else "detached"))
    assert "scrub: warning: completed: 6 blocks had to be repaired" in story(cluster, "db")
    assert cluster.json("volume", "scrub", "db")["damagedBlocks"] == 0
    for content in cluster.replica_contents("db"):
        assert_same(content, CONTENT)


def test_a_scrub_shows_its_progress_and_resumes_after_a_restart(cluster, pause):
    part = 64 * MIB
    cluster.cli("volume", "create", "db", "--size", 3 * part, "--replicas", 2)
    cluster.write("db", 0, CONTENT * (3 * part // len(CONTENT)))
    rest(cluster, "db")
    pause.at(2 * part, "scrub")
    cluster.cli("volume", "scrub", "db", "--no-wait")
    volume = cluster.await_volume("db", lambda it: int(it["scrub"]["task"]["offset"]) == 2 * part)
    assert volume["scrub"]["progress"] == 66 and re.search(r"Scrub: +66%", cluster.cli("volume", "get", "db"))

    # Only a scrub that started again from the beginning would find the first.
    (head,) = directories(cluster, "db")[0].glob("volume-head-*.img")
    for offset in 0, 2 * part:
        patch(head, offset, b"rot")
    cluster.manager.crash()
    kill(volume["engine"]["pid"])
    pause.release()
    cluster.start_all_in_one()
    scrub = cluster.await_volume("db", lambda it: it["scrub"]["state"] == "completed")["scrub"]
    assert (scrub["progress"], scrub["repairedBlocks"]) == (100, 1) and not is_whole(head, 0)


def test_a_merge_that_meets_damage_has_it_repaired_and_goes_on(cluster):
    cluster.make("db", CONTENT)
    cluster.cli("snapshot", "create", "db", "older")
    cluster.write("db", MIB, CONTENT[2 * MIB:2 * MIB + BLOCK])
    cluster.cli("snapshot", "create", "db", "newer")
    folder = directories(cluster, "db")[1]
    for path in folder.glob("volume-snap-*.img"):
        patch(path, MIB + 100 if "newer" in path.name else 100, b"rot")
    cluster.cli("snapshot", "delete", "db", "older", "--wait")
    wait_until(lambda: len(list(folder.glob("volume-snap-*.img"))) == 1)
    wait_until(lambda: "repair: warning" in story(cluster, "db"))
    cluster.cli("volume", "scrub", "db")
    for content in cluster.replica_contents("db"):
        assert_same(content, CONTENT[:MIB] + CONTENT[2 * MIB:2 * MIB + BLOCK] + CONTENT[MIB + BLOCK:])


def test_a_disk_that_keeps_failing_is_replaced(cluster):
    cluster.make("db", CONTENT, "--replicas", 2)
    cluster.cli("snapshot", "create", "db", "snap")
    bad = cluster.volume("db")["replicas"][0]
    with connected(cluster.attach("db")) as client:
        for offset in range(0, 20 * BLOCK, BLOCK):
            path = damage(Path(bad["directory"]), offset)
            wait_until(lambda: assert_same(client.pread(BLOCK, offset), CONTENT[offset:offset + BLOCK])
                       or not path.exists() or is_whole(path, offset), pause=0)
        cluster.await_volume("db", lambda it: it["robustness"] == "healthy" and len(it["replicas"]) == 2 and all(
            each["node"] != bad["node"] for each in it["replicas"]))
        assert_same(client.pread(len(CONTENT), 0), CONTENT)
    assert f"the disk of {bad['node']} keeps damaging data" in story(cluster, "db")


def test_a_clones_snapshot_names_the_snapshot_that_it_came_from(cluster):
    def listed(volume):
        (snapshot,) = cluster.rest("GET", f"/v1/volumes/{volume}/snapshots")[1]["items"]
        return snapshot

    in_a_snapshot(cluster)
    origin = listed("db")
    assert origin["originId"] == origin["id"]
    for name, source, mode in ("child", "db", "full-copy"), ("grandchild", "child", "linked"), ("far", "child", "lazy"):
        cluster.cli("volume", "create", name, "--from", f"snap://{source}/{listed(source)['name']}", "--mode", mode,
                    "--wait")
        assert listed(name)["originId"] == origin["id"]
