"""Listeners at their limits of connections and of a message's size."""

import contextlib
import http.client

import grpc
import nbd
import pytest

from clusters import connected
from images import MIB, assert_same, make_image, noise
from processes import HOST, PATIENCE, SYNC, connect, free_port, run

LIMIT = 128
CONTENT = noise(MIB)


def test_silent_strangers_keep_no_client_out(cluster, processes):
    cluster.make("db", CONTENT, "--replicas", 1)
    volume, receiver = cluster.volume("db"), free_port()
    receiving = processes.start(SYNC, "receive", "copy.img", "--listen", f"{HOST}:{receiver}", port=receiver)
    controls = [int(each["address"].rpartition(":")[2]) for each in (volume["engine"], *volume["replicas"])]
    with connected(volume["endpoint"]) as early, contextlib.ExitStack() as strangers:
        for port in cluster.port, receiver, *controls, *(port + 1 for port in controls):
            for _ in range(LIMIT + 20):
                strangers.enter_context(connect(port))
        assert early.pread(MIB, 0) == CONTENT
        cluster.cli("volume", "clone", "db", "copy", "--wait")
        assert_same(cluster.content("db"), cluster.content("copy"))
        run(SYNC, "send", make_image("disk.img", MIB, [(0, MIB)]), "--to", f"{HOST}:{receiver}")
        receiving.ends_with(0)


def test_a_client_past_the_limit_is_refused_and_the_others_go_on(cluster):
    cluster.make("db", CONTENT, "--replicas", 1)
    volume = cluster.volume("db")

    def ask(connection):
        connection.request("GET", "/v1/settings")
        reply = connection.getresponse()
        return reply.status, reply.read()

    with contextlib.ExitStack() as held:
        disks = [held.enter_context(connected(volume["endpoint"])) for _ in range(LIMIT)]
        with pytest.raises(nbd.Error):
            held.enter_context(connected(volume["endpoint"]))
        assert disks[0].pread(MIB, 0) == CONTENT
        callers = [held.enter_context(contextlib.closing(http.client.HTTPConnection(HOST, cluster.port)))
                   for _ in range(LIMIT)]
        assert {ask(each)[0] for each in callers} == {200}
        cluster.refuses("at its limit of connections", "volume", "ls")
        assert ask(callers[0])[0] == 200
    with grpc.insecure_channel(volume["engine"]["address"], [("grpc.enable_http_proxy", 0)]) as channel:
        with pytest.raises(grpc.RpcError, match="larger than max"):
            channel.unary_unary("/drover.v1.ControllerService/VolumeGet")(bytes(17 * MIB), timeout=PATIENCE)
    assert_same(cluster.content("db"), CONTENT)
