"""The web page in Chromium, against a real cluster."""

import re
from pathlib import Path

import pytest
from selenium.webdriver.common.keys import Keys

from browser import Browser
from clusters import Cluster
from images import MIB, noise
from processes import wait_until

MARKUP = "<img src=x onerror=alert(1)><b>größe</b>"
GRAPH = "section[aria-label='Snapshots and clones']"
MAP = "section[aria-label='Data and holes']"
JOBS = "section[aria-label=Transfers]"


@pytest.fixture
def browser():
    started = Browser()
    yield started
    errors = started.errors()
    started.driver.quit()
    assert not errors


def test_a_volume_is_made_cloned_flattened_and_deleted_by_keyboard(cluster, browser):
    browser.driver.get(cluster.url)
    browser.sees("3 of 3 nodes ready")
    browser.use("Create volume")
    browser.press("db", Keys.TAB, "huge", Keys.ENTER)
    browser.sees('size: "huge" is not a size', "dialog")
    browser.submit(*[Keys.BACKSPACE] * 4, "8 mib")
    assert browser.focused() == "Create volume"
    cluster.write("db", 0, noise(MIB))
    browser.use("db")
    browser.sees("nbd://")
    for action, opposite in ("Detach", "Attach"), ("Attach", "Detach"):
        browser.use(action)
        browser.submit(Keys.TAB)
        browser.sees(opposite, "button")
        assert browser.focused() == "db"
    browser.use("Snapshot")
    browser.submit("monday")

    for presses, mode in enumerate(("full-copy", "linked", "lazy", "shallow")):
        browser.use("Clone monday")
        browser.press(f"my-{mode}", Keys.TAB, Keys.TAB, *[Keys.DOWN] * presses)
        browser.photograph("dialog")
        browser.submit()
        made = cluster.await_clone(f"my-{mode}", "completed")
        assert (made["cloneMode"], made["dataSource"]) == (mode, "snap://db/monday")
        browser.sees(f"my-{mode}", GRAPH)
    browser.use("Clone monday")
    browser.press("my-full-copy", Keys.ENTER)
    browser.sees("already exists", "dialog")
    browser.press(Keys.ESCAPE)

    browser.use("Delete monday")
    assert browser.focused() == "Cancel"
    browser.submit()
    assert cluster.snapshots("db") == ["monday"]

    browser.use("my-linked")
    browser.use("Flatten")
    browser.submit(Keys.TAB)
    cluster.await_volume("my-linked", lambda it: it.get("flatten", {}).get("state") == "completed")
    assert cluster.content("my-linked") == noise(MIB) + bytes(7 * MIB)
    browser.use("Delete")
    browser.press("db", Keys.ENTER)
    browser.sees("that is not my-linked", "dialog")
    assert not cluster.volume("my-linked")["deleting"]
    browser.submit(*[Keys.BACKSPACE] * 2, "my-linked")
    browser.sees("4 volumes")
    assert cluster.volume("my-linked") is None and not cluster.volume("db")["deleting"]
    assert {url.split("/")[2] for url in browser.requested_urls() if "://" in url} == {cluster.url.split("/")[2]}


def test_it_shows_transfers_the_tree_and_the_map(cluster, browser):
    cluster.cli("volume", "create", "db", "--size", "256MiB", "--label", "team=shop")
    for name, offset, length in ("installed", 0, 20), ("migrated", 96, 6), ("nightly", 170, 4):
        cluster.write("db", offset * MIB, noise(length * MIB))
        cluster.cli("snapshot", "create", "db", name)
    cluster.cli("snapshot", "revert", "db", "migrated")
    cluster.write("db", 224 * MIB, noise(2 * MIB))
    for name, source, mode in (("audit", "snap://db/installed", "shallow"), ("staging", "snap://db/migrated", "linked"),
                               ("review-412", "vol://staging", "linked")):
        cluster.cli("volume", "create", name, "--from", source, "--mode", mode, "--wait")
    cluster.cli("setting", "set", "clones-per-node", 1)
    for number in range(1, 5):
        cluster.cli("volume", "create", f"report-{number}", "--from", "snap://db/nightly", "--rate", "256K")

    browser.driver.get(cluster.url)
    browser.sees("takes 1 clone at a time, and 1 is ahead", JOBS)
    wait_until(lambda: re.search(r"of 30 MiB\s+[\d.]+ KiB/s, \d+ (s|min) left", browser.card("Transfers")))
    assert re.search(r"db\s+healthy\s+attached\s+256 MiB\s+3\d(\.\d)? MiB\s+3 of 3", browser.card("Volumes"))
    assert re.search(r"report-1\s+cloning", browser.card("Volumes"))
    assert browser.card("Nodes").count(" free of ") == 3
    browser.photograph("cluster")
    browser.tab_to("Filter")
    browser.press("team=SHOP")
    assert "review-412" not in browser.card("Volumes")

    browser.use("db")
    browser.sees("28 MiB of data, and 228 MiB of holes", MAP)
    assert len(browser.all(".map .data")) == 28 * 4
    names = [line for line in browser.text(".lineage li > :first-child").split("\n")]
    assert names == ["created", "installed", "audit", "migrated", "nightly", *(f"report-{n}" for n in range(1, 5)),
                     "staging", "review-412", "db"]
    assert (len(browser.all("path.tied")), len(browser.all("path.copied"))) == (3, 4)
    browser.sees("reverted to migrated")
    browser.photograph("volume")
    browser.tab_to("Map of")
    browser.press("installed")
    browser.sees("20 MiB of data", MAP)

    cluster.manager.stop()
    browser.sees("This page is out of date: the manager does not answer")
    cluster.start_all_in_one()
    wait_until(lambda: not browser.text("#trouble"))
    assert browser.focused() == "Map of"


def test_labels_and_addresses_stay_text(cluster, browser):
    cluster.cli("volume", "create", "db", "--size", "1M", "--label", f"{MARKUP.replace('=', ' ')}={MARKUP}")
    cluster.cli("snapshot", "create", "db", "snap", "--label", f"note={MARKUP}")
    browser.driver.get(f"{cluster.url}/#/volumes/db")
    browser.sees(MARKUP, "section[aria-label=Facts]")
    browser.sees(MARKUP, GRAPH)
    browser.driver.get(f"{cluster.url}/#/volumes/{MARKUP}")
    browser.sees("There is no such volume")
    assert not browser.all("main img, main b")


def test_it_honours_tokens_and_roles(processes, browser):
    Path("tokens").write_text("admin the-admins-secret-token\nread-only the-readers-secret-token\n")
    cluster = Cluster(processes).start_all_in_one("--tokens", "tokens")
    admin = {"Authorization": "Bearer the-admins-secret-token"}
    try:
        cluster.rest("POST", "/v1/volumes", {"name": "private", "size": "1M"}, admin)
        assert {cluster.rest("GET", path)[0] for path in ("/metrics", "/v1/jobs", "/page/absent.js")} == {401}
        browser.driver.get(cluster.url)
        browser.sees("Sign in")
        browser.press("a-wrong-token-ü€", Keys.ENTER)
        browser.sees("That token is not known")
        assert "private" not in browser.text()
        browser.press(" the-readers-secret-token ", Keys.ENTER)
        browser.use("private")
        browser.sees("0 B of data")
        assert [each.text for each in browser.all("button")] == ["Sign out"]
        browser.use("Sign out")
        browser.sees("Sign in")
        assert "private" not in browser.text()
        browser.press("the-admins-secret-token", Keys.ENTER)
        browser.use("Delete")
        browser.submit("private")
        browser.sees("There are none yet")
    finally:
        cluster.end()
