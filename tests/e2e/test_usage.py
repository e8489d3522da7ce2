"""Slips on the command line, and output that cannot be written."""

import subprocess

import pytest

from clusters import DROVER
from processes import ENGINE, PATIENCE, SYNC, refused, run


@pytest.mark.parametrize("words, hint", [
    ("volume craete x", '"craete" was not expected; did you mean create?'),
    ("volumes ls", "did you mean volume?"), ("Volume ls", "did you mean volume?"),
    ("volume create x --szie 1G", "did you mean --size?"), ("volume create x --replica=1", "did you mean --replicas?"),
    ("help", "did you mean --help?"), ("version", "did you mean --version?"),
    ("volume create x --size 1 gb", '"gb" was not expected; a value with a space in it needs quotes'),
    ("teleport", '"teleport" was not expected\n')])
def test_a_slip_is_named_with_what_was_meant(words, hint):
    refused(hint, DROVER, *words.split(), status=2)


@pytest.mark.parametrize("program", [DROVER, ENGINE, SYNC])
def test_the_status_holds_when_the_error_cannot_be_written(program):
    with open("/dev/full", "w") as full:
        assert subprocess.run([program, "teleport"], stderr=full, timeout=PATIENCE).returncode == 2


def test_a_long_result_that_cannot_be_written_is_a_failure(cluster):
    for number in range(10):
        cluster.cli("volume", "create", f"db-{number}", "--size", "1M")
    with open("/dev/full", "w") as full:
        done = subprocess.run(list(map(str, cluster.command("volume", "ls", "-o", "json"))), stdout=full,
                              stderr=subprocess.PIPE, text=True, timeout=PATIENCE)
    assert done.returncode == 1 and "write the result: No space left" in done.stderr


def test_deleting_what_is_not_there_says_so(cluster):
    for kind in "volume", "node", "image":
        assert cluster.cli(kind, "delete", "absent") == f"there is no {kind} absent"


def test_more_replicas_than_nodes_are_remarked_on(cluster):
    creation = cluster.command("volume", "create", "db", "--size", "1M", "--replicas", 5, "--wait")
    assert "no node fits another replica" in run(*creation).stderr
