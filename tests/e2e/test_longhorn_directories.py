"""Longhorn's directories where they cannot be read rightly: without holes, or while they are written to."""

import json
import os
from pathlib import Path

import pytest

from images import fingerprint
from processes import ENGINE, HOST, free_port, refused, run

CONTENT = b"h" * 4096 + b"s" * 4096


def make_directory(path, dirty=False):
    os.mkdir(path)
    records = {"volume.meta": {"Size": 8192, "Head": "volume-head-001.img", "Dirty": dirty},
               "volume-head-001.img.meta": {"Parent": "volume-snap-a.img"}, "volume-snap-a.img.meta": {"Parent": ""}}
    for name, record in records.items():
        Path(path, name).write_text(json.dumps(record))
    Path(path, "volume-snap-a.img").write_bytes(b"s" * 8192)
    Path(path, "volume-head-001.img").write_bytes(b"h" * 4096)
    os.truncate(Path(path, "volume-head-001.img"), 8192)
    return path


def dump(directory):
    """Returns what it warned of."""
    done = run(ENGINE, "dump", directory, "--output", "dump.img")
    assert Path("dump.img").read_bytes() == CONTENT
    return done.stderr


def assert_refused(words, directory):
    before = fingerprint(directory)
    refused(words, ENGINE, "dump", directory, "--output", "dump.img")
    refused(words, ENGINE, "replica", directory, "--listen", f"{HOST}:{free_port()}")
    assert fingerprint(directory) == before and not Path("dump.img").exists()


def test_a_filesystem_must_report_holes(mount):
    mount("without", "ramfs")
    assert_refused("does not report holes", make_directory("without/vol"))
    mount("by-seeking", "tmpfs")
    dump(make_directory("by-seeking/vol"))


@pytest.mark.parametrize("dirty", [False, True])
def test_a_directory_with_a_writer_is_refused(dirty):
    with open(Path(make_directory("vol", dirty), "volume-head-001.img"), "r+b"):
        assert_refused("open for writing", "vol")
    assert ("marked vol as in use" in dump("vol")) == dirty


def test_where_writers_cannot_be_seen_a_dump_warns_and_a_replica_refuses():
    if os.geteuid() != 0:
        pytest.skip("giving files away needs root")
    run("chown", "-R", "nobody", make_directory("vol", dirty=True))
    without_leases = "setpriv", "--bounding-set=-lease", ENGINE
    assert "as in use" in run(*without_leases, "dump", "vol", "--output", "dump.img").stderr
    refused("nothing tells whether", *without_leases, "replica", "vol", "--listen", f"{HOST}:{free_port()}")


def test_a_running_longhorn_is_noticed(processes, peers):
    replica, controller, size = free_port(), free_port(), 1 << 24
    os.mkdir("vol")
    processes.start(peers / "longhorn", "replica", os.path.abspath("vol"), "--size", size,
                    "--listen", f"{HOST}:{replica}", port=replica + 2)
    processes.start(peers / "longhorn", "controller", "vol", "--size", size, "--current-size", size,
                    "--listen", f"{HOST}:{controller}", "--replica", f"tcp://{HOST}:{replica}", port=controller)
    assert_refused("open for writing", "vol")
