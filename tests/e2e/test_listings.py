"""Listings in pages, and the answers that wait for a change."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from images import MIB
from processes import wait_until


def pages_of(cluster, path, limit, between=lambda: None):
    after = ""
    while True:
        status, page = cluster.rest("GET", f"{path}?limit={limit}{after}")
        assert status == 200 and len(page["items"]) <= limit
        yield [each["name"] for each in page["items"]]
        if "next" not in page:
            return
        after = "&after=" + quote(page["next"], safe="")
        between()


def create(cluster, *names):
    for name in names:
        assert cluster.rest("POST", "/v1/volumes", {"name": name, "size": MIB, "numberOfReplicas": 1})[0] == 201


def test_pages_add_up_to_the_whole_listing(cluster):
    names = ["a", "a-b", "a.b", "a0", "ab", *(f"v{number:03}" for number in range(145))]
    create(cluster, *reversed(names))
    whole = cluster.rest("GET", "/v1/volumes")[1]
    assert [each["name"] for each in whole["items"]] == names and "next" not in whole
    for limit, count in (1, 150), (50, 3), (149, 2), (150, 1), (1000, 1):
        pages = list(pages_of(cluster, "/v1/volumes", limit))
        assert sum(pages, []) == names and len(pages) == count

    for volume, name in ("a", "z"), ("a", "y"), ("ab", "x"), ("a", "w"):
        cluster.cli("snapshot", "create", volume, name)
    assert list(pages_of(cluster, "/v1/snapshots", 2)) == [["z", "y"], ["w", "x"]]


def test_a_change_between_pages_hides_and_repeats_nothing_else(cluster):
    create(cluster, "b", "c", "d", "e")

    def change():
        cluster.cli("volume", "delete", "c", "--wait")
        create(cluster, "a")
    assert list(pages_of(cluster, "/v1/volumes", 2, change)) == [["b", "c"], ["d", "e"]]


@pytest.mark.parametrize("limit", ["0", "-1", "many", "1.5"])
def test_a_bad_limit_is_named(cluster, limit):
    status, problem = cluster.rest("GET", f"/v1/volumes?limit={limit}")
    assert status == 400 and problem["error"].startswith("limit")


def test_a_freeze_reaches_the_node_that_waits_for_it(cluster):
    create(cluster, "db")
    assert cluster.rest("POST", "/v1/volumes/db/attach", {"type": "csi", "client": "worker"})[0] == 200
    cluster.await_volume("db", lambda it: it["endpoint"])
    with ThreadPoolExecutor() as pool:
        watch = pool.submit(wait_until, lambda: cluster.rest("GET", "/v1/freezes?client=worker&wait=true")[1]["items"])
        assert cluster.rest("GET", "/v1/freezes?client=worker")[1] == {"items": []} and not watch.done()
        assert cluster.rest("POST", "/v1/volumes/db/snapshots", {"name": "s", "freeze": True})[0] == 201
        assert [(each["volume"], each["name"]) for each in watch.result()] == [("db", "s")]
    assert cluster.rest("GET", "/v1/freezes?client=another")[1] == {"items": []}
