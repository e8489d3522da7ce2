"""Volumes, snapshots, images and files, through the CLI."""

import os
from pathlib import Path

import pytest

from clusters import DROVER, connected, engine_processes, spare_port
from images import GIB, MIB, allocated, assert_same, make_image, make_mixed_image, noise, patch, sha256, space
from processes import HOST, refused, run, wait_until

CONTENT = noise(2 * MIB)


@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_everything_is_back_after_a_restart(cluster, pause, ending):
    cluster.make("attached", CONTENT)
    cluster.make("detached", CONTENT[::-1])
    cluster.cli("snapshot", "create", "detached", "snap")
    cluster.cli("volume", "detach", "detached")
    pause.at(1)
    cluster.cli("volume", "clone", "attached", "copy")
    cluster.await_copying("copy")
    endpoint = cluster.attach("attached")
    getattr(cluster.manager, ending)()
    assert bool(engine_processes(cluster.folder)) == (ending == "crash")

    cluster.start_all_in_one("--nodes", 1)
    pause.release()
    listed = [(node["name"], node["ready"]) for node in cluster.json("node", "ls")]
    assert listed == [(f"node-{n}", True) for n in (1, 2, 3)]
    assert cluster.attach("attached") == endpoint
    assert_same(cluster.content("attached"), CONTENT)
    assert (cluster.volume("detached")["state"], cluster.snapshots("detached")) == ("detached", ["snap"])
    assert_same(cluster.content("detached"), CONTENT[::-1])
    cluster.await_clone("copy", "completed")
    assert_same(cluster.content("copy"), CONTENT)
    cluster.manager.stop()
    assert not engine_processes(cluster.folder)


def test_asking_for_what_holds_succeeds_and_the_output_has_the_promised_shape(cluster):
    for _ in range(2):
        volume = cluster.json("volume", "create", "--size", "1 GiB", "vol", "--wait")
    assert (volume["size"], volume["state"], volume["cloneStatus"]["state"]) == (str(GIB), "detached", "")
    assert sorted(each["node"] for each in volume["replicas"]) == ["node-1", "node-2", "node-3"]
    assert all(Path(each["directory"], "volume.meta").exists() for each in volume["replicas"])
    cluster.refuses("differs in size", "volume", "create", "vol", "--size", "2GiB")

    endpoint = cluster.attach("vol", "--node", "node-2")
    assert cluster.attach("vol") == endpoint and endpoint.endswith("/vol")
    cluster.refuses("is attached on node-2", "volume", "attach", "vol", "--node", "node-1")
    (volume,) = cluster.json("volume", "ls")
    assert (volume["state"], volume["robustness"], volume["endpoint"]) == ("attached", "healthy", endpoint)
    assert {each["pid"] for each in volume["replicas"]} == set(engine_processes(cluster.folder))
    row = cluster.cli("volume", "ls").splitlines()[1]
    assert row.split() == ["vol", "1", "GiB", "attached", "healthy", "3/3", "-", endpoint]
    assert endpoint in cluster.cli("volume", "get", "vol")

    for _ in range(2):
        assert cluster.json("volume", "detach", "vol")["state"] == "detached"
    wait_until(lambda: not engine_processes(cluster.folder), "the empty data planes to end")
    for _ in range(2):
        cluster.cli("volume", "delete", "vol", "--wait")
    assert cluster.json("volume", "ls") == [] and not cluster.files()
    cluster.refuses('volume "vol" not found', "volume", "get", "vol")


def test_the_manager_is_found_by_flag_variable_or_list(cluster):
    dead = f"http://{HOST}:{spare_port()}"
    run(DROVER, "node", "ls", env={**os.environ, "DROVER_MANAGER": f"{dead}, {cluster.url}/", "http_proxy": dead})
    refused(f"cannot reach the manager at {dead}", DROVER, "node", "ls", "--manager", dead)
    for words in ("volume", "get", "../x"), ("volume", "create", "v", "--from", "x"), ("volume", "ls", "-o", "xml"):
        cluster.refuses("--help", *words, status=2)


@pytest.mark.parametrize("attached", [True, False])
def test_snapshots_and_expansion(cluster, attached):
    def change(*words):
        if not attached:
            cluster.cli("volume", "detach", "vol")
        result = cluster.json(*words)
        cluster.await_volume("vol", lambda it: it["state"] == ("attached" if attached else "detached"))
        return result

    cluster.make("vol", CONTENT)
    for _ in range(2):
        snapshot = change("snapshot", "create", "vol", "one", "--label", "day=<monday>")
    assert (snapshot["state"], snapshot["size"], snapshot["labels"]) == ("ready", str(2 * MIB), {"day": "<monday>"})
    cluster.write("vol", 0, b"two")
    change("snapshot", "create", "vol", "two")
    assert change("volume", "expand", "vol", "--size", "3MiB", "--wait")["currentSize"] == str(3 * MIB)
    cluster.refuses("cannot shrink", "volume", "expand", "vol", "--size", "1MiB")
    cluster.write("vol", 2 * MIB, b"three")
    with connected(cluster.attach("vol")):
        cluster.refuses("disconnect its NBD clients", "snapshot", "revert", "vol", "one")
    change("snapshot", "revert", "vol", "one")
    assert_same(cluster.content("vol"), CONTENT + bytes(MIB))
    change("snapshot", "delete", "vol", "one", "--wait")
    change("snapshot", "revert", "vol", "two")
    assert cluster.snapshots("vol") == ["two"]
    assert [sha256(each) for each in cluster.replica_contents("vol")] == [sha256(b"two" + CONTENT[3:] + bytes(MIB))] * 3


def test_a_kept_snapshot_outlives_its_volume_and_its_name(cluster):
    cluster.make("vol", CONTENT)
    cluster.cli("snapshot", "create", "vol", "kept", "--keep")
    cluster.write("vol", 0, noise(2 * MIB, 1))
    cluster.cli("snapshot", "create", "vol", "plain")
    cluster.write("vol", 0, noise(2 * MIB, 2))
    directory = Path(cluster.volume("vol")["replicas"][0]["directory"])
    cluster.cli("volume", "delete", "vol", "--wait")
    assert cluster.json("volume", "ls") == [] and cluster.snapshots("vol") == ["kept"]
    wait_until(lambda: not engine_processes(cluster.folder))
    assert space(directory, "*.img") < 3 * MIB

    cluster.make("vol", bytes(MIB))
    cluster.refuses("an earlier volume vol has left", "snapshot", "create", "vol", "kept")
    cluster.cli("volume", "create", "back", "--from", "snap://vol/kept", "--wait")
    assert_same(cluster.content("back"), CONTENT)
    cluster.cli("snapshot", "delete", "vol", "kept", "--wait")
    wait_until(lambda: not directory.exists())


@pytest.mark.parametrize("kind", ["raw", "qcow2"])
def test_import_and_export(cluster, kind):
    image = make_mixed_image("disk.img", 16 * MIB + 512)
    run("qemu-img", "convert", "-O", kind, image, f"in.{kind}")
    assert cluster.json("volume", "import", "vol", f"in.{kind}")["state"] == "detached"
    cluster.refuses("already exists", "volume", "import", "vol", f"in.{kind}")
    assert [sha256(each) for each in cluster.replica_contents("vol")] == [sha256(image)] * 3

    cluster.cli("snapshot", "create", "vol", "imported")
    cluster.cli("volume", "export", "vol", f"out.{kind}")
    run("qemu-img", "compare", "-f", "raw", "-F", kind, image, f"out.{kind}")
    assert allocated(f"out.{kind}") < 12 * MIB
    cluster.write("vol", 0, b"changed")
    cluster.cli("volume", "export", "vol", f"out.{kind}", "--snapshot", "imported")
    run("qemu-img", "compare", "-f", "raw", "-F", kind, image, f"out.{kind}")
    cluster.refuses("not found", "volume", "export", "vol", f"out.{kind}", "--snapshot", "absent")
    patch(image, 0, b"changed")
    cluster.cli("volume", "export", "vol", f"out.{kind}")
    run("qemu-img", "compare", "-f", "raw", "-F", kind, image, f"out.{kind}")
    wait_until(lambda: cluster.snapshots("vol") == ["imported"])
    assert not list(Path().glob("drover-*"))


def test_a_vast_sparse_image_of_odd_length_is_imported_and_cloned(cluster):
    image = make_image("vast.img", 1024 * GIB - 100, [(0, MIB), (1024 * GIB - 5000, 4900)])
    cluster.cli("volume", "import", "vol", image)
    cluster.cli("volume", "clone", "vol", "copy", "--wait")
    cluster.cli("volume", "export", "copy", "out.img")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, "out.img")


def test_half_an_import_is_never_usable_and_goes_with_its_ticket(cluster):
    assert cluster.rest("POST", "/v1/volumes", {"name": "half", "size": MIB, "importTicket": "mine"})[0] == 201
    cluster.await_volume("half", lambda it: it["endpoint"])
    for words in ("volume", "attach", "half"), ("volume", "clone", "half", "x"), ("snapshot", "create", "half", "x"):
        cluster.refuses("still being imported", *words)
    cluster.cli("volume", "detach", "half", "--ticket", "mine")
    cluster.await_empty()


def test_an_uploaded_image_is_checked_and_spread(cluster):
    image = make_mixed_image("base.img")
    cluster.refuses("checksum", "image", "create", "base", image, "--checksum", "0" * 64)
    for _ in range(2):
        made = cluster.json("image", "create", "base", image, "--checksum", sha256(image).upper())
    assert (made["state"], made["checksum"], made["size"], made["token"]) == ("ready", sha256(image), str(16 * MIB), "")
    cluster.refuses("with other content", "image", "create", "base", make_image("other.img", MIB, []))
    cluster.refuses("smaller than the image", "volume", "create", "vol", "--size", "1MiB", "--backing-image", "base")

    # The third node must get the sound copy, whichever is sent first.
    first = wait_until(lambda: len(nodes := cluster.json("image", "ls")[0]["nodes"]) == 2 and nodes)[0]
    (damaged,) = (cluster.folder / first).glob("images/*.img")
    patch(damaged, 5, b"rot")
    cluster.cli("volume", "create", "vol", "--backing-image", "base", "--wait")
    patch(damaged, 0, image.read_bytes()[:100])
    assert [sha256(each) for each in cluster.replica_contents("vol")] == [sha256(image)] * 3
    cluster.cli("volume", "export", "vol", "out.img")
    assert_same("out.img", image)

    assert "goes with the last volume" in cluster.cli("image", "delete", "base", "--wait")
    assert_same(cluster.content("vol"), image)
    cluster.cli("volume", "delete", "vol")
    cluster.await_empty()
    wait_until(lambda: cluster.json("image", "ls") == [])


def test_an_image_survives_a_restart_whatever_its_name(cluster):
    image = make_mixed_image("base.img")
    cluster.cli("image", "create", "disk.part", image)
    cluster.cli("volume", "create", "vol", "--backing-image", "disk.part", "--wait")
    cluster.manager.stop()
    assert_same(cluster.start_all_in_one().content("vol"), image)


def test_an_image_that_cannot_be_had_says_why(cluster):
    cluster.refuses("404", "image", "create", "base", f"{cluster.url}/absent", "--wait")
    cluster.refuses("has failed", "volume", "create", "vol", "--size", "1MiB", "--backing-image", "base")
    cluster.refuses("checksum is", "image", "create", "base", f"{cluster.url}/healthz", "--checksum", "0" * 64,
                    "--wait")
    cluster.refuses("not an http or https URL", "image", "create", "base", "file:///etc/hostname", status=2)
    run("qemu-img", "create", "-f", "qcow2", "-b", make_image("below.img", MIB, []), "-F", "raw", "above.qcow2")
    cluster.refuses("refers to a backing file", "image", "create", "base", "above.qcow2")
    cluster.cli("image", "delete", "base", "--wait")
    assert cluster.json("image", "ls") == [] and not cluster.files()


def test_a_volume_that_fits_nowhere_says_why_and_is_placed_once_it_does(cluster):
    cluster.cli("setting", "set", "over-provisioning-percent", 1)
    cluster.refuses("would pass its limit", "volume", "create", "vol", "--size", "8TiB", "--wait")
    cluster.cli("setting", "set", "over-provisioning-percent", 0)
    cluster.await_modes("vol", "RW", "RW", "RW")


def test_an_expansion_is_held_to_the_limits_of_a_new_volume(cluster):
    cluster.cli("volume", "create", "thick", "--size", "1MiB", "--thick", "--wait")
    cluster.refuses("free, and needs", "volume", "expand", "thick", "--size", "15TiB")
    cluster.cli("volume", "create", "thin", "--size", "1MiB", "--wait")
    cluster.cli("setting", "set", "over-provisioning-percent", 1)
    cluster.refuses("would pass its limit", "volume", "expand", "thin", "--size", "8TiB")
    assert cluster.json("volume", "expand", "thin", "--size", "2MiB", "--wait")["size"] == str(2 * MIB)


def test_a_repeated_request_says_that_it_made_nothing(cluster):
    cluster.make("vol", CONTENT)
    for words in ("volume", "clone", "vol", "copy", "--wait"), ("snapshot", "create", "vol", "snap"):
        assert ["already exists" in cluster.cli(*words) for _ in range(2)] == [False, True]
    cluster.refuses("standard output", "volume", "export", "vol", "-", status=2)
