"""A second implementation of each dialect's sender, from docs/wire-protocol.md, against the receiver."""

import base64
import hashlib
import http.client
import json
import struct
from pathlib import Path
from urllib.parse import urlencode

import pytest
import xxhash
import zstandard

from images import MIB, assert_same, noise
from processes import HOST, PATIENCE, connect
from syncing import start_receiver

HOLE, DATA = 0, 1
BLOCK = noise(4096)


def request(port, method, path, body=b"", headers={}, **query):
    connection = http.client.HTTPConnection(HOST, port, timeout=PATIENCE)
    connection.request(method, f"{path}?{urlencode(query)}", body, headers)
    reply = connection.getresponse()
    reply.text = reply.read().decode()
    connection.close()
    return reply


def frame(offset, intervals, data, payload=None):
    head = struct.pack(">4sIIIQQ", b"DRF1", payload is not None, len(intervals), len(data), offset, 0)
    head += b"".join(struct.pack(">Q", kind << 56 | length) for kind, length in intervals)
    return xxhash.xxh3_64_digest(head, seed=xxhash.xxh3_64_intdigest(data)) + head + (payload or data)


class Native:
    def __init__(self, port, size=8192):
        self.port, self.attempt = port, 0
        self.attempt = self.post("open", size=size, data=size, sender=1).headers["drover-attempt"]

    def post(self, route, body=b"", headers={}, **query):
        headers = {"drover-protocol": "1", **headers}
        return request(self.port, "POST", f"/v1-drover/{route}", body, headers, attempt=self.attempt, **query)


GOOD = frame(0, [(HOLE, 4096), (DATA, 4096)], BLOCK)


@pytest.mark.parametrize("reason, bad", [
    ("outside the file", frame(8192, [(DATA, 4096)], BLOCK)),
    ("outside the file", frame(2**64 - 4096, [(DATA, 4096)], BLOCK)),
    ("checksum", GOOD[:-1] + b"?"),
    ("header describes", GOOD[:-1]),
    ("stated size", frame(0, [(DATA, 4096)], bytes(4096), zstandard.compress(bytes(64 * MIB)))),
    ("whole blocks", frame(0, [(DATA, 100)], BLOCK[:100])),
    ("is due", frame(4096, [(DATA, 4096)], BLOCK)),
    ("the limit is", frame(0, [(HOLE, 4096)] * 4097, b"")),
    ("unknown interval kind", frame(0, [(9, 4096)], b"")),
], ids=lambda value: value if isinstance(value, str) else "")
def test_a_bad_frame_is_refused_and_stores_nothing(processes, reason, bad):
    receiver = start_receiver(processes, "copy")
    sender = Native(receiver.port)
    reply = sender.post("frame", bad)
    assert reply.status == 422 and reason in reply.text
    assert_same("copy", bytes(8192))
    assert "incomplete" in sender.post("commit").text

    assert sender.post("frame", GOOD).status == 200
    assert sender.post("commit").status == 200
    receiver.ends_with(0)
    assert_same("copy", bytes(4096) + BLOCK)


def test_limits_are_enforced_before_the_bytes_come(processes):
    receiver = start_receiver(processes, "copy")
    assert "limit" in Native(receiver.port).post("frame", headers={"content-length": str(2**40)}).text
    assert "limit" in Native(receiver.port).post("open", size=2**60, data=0, sender=1).text
    with connect(receiver.port) as raw:
        raw.sendall(b"POST /v1-drover/open HTTP/1.1\r\nx: " + b"y" * 20_000)
        assert b"past the limit of 8192" in raw.makefile("rb").read()


def test_a_replaced_attempt_cannot_write(processes):
    receiver = start_receiver(processes, "copy")
    earlier, _ = Native(receiver.port), Native(receiver.port)
    assert earlier.post("frame", GOOD).status == 503
    assert_same("copy", bytes(8192))


def ssync(port, route, body=b"", **query):
    method = "GET" if route in ("open", "getChecksum", "getRecordedMetadata") else "POST"
    return request(port, method, f"/v1-ssync/{route}", body, **query)


def test_ssync_is_off_unless_asked_for(processes):
    receiver = start_receiver(processes, "copy")
    assert ssync(receiver.port, "open", begin=0, end=4096, directIO="false").status == 404
    assert not Path("copy").exists()


def test_ssync_onto_an_existing_file(processes):
    Path("copy").write_bytes(BLOCK * 3)
    receiver = start_receiver(processes, "copy", "--ssync")
    port = receiver.port
    assert ssync(port, "getRecordedMetadata").status == 404
    assert ssync(port, "open", begin=0, end=12288, directIO="true").text == "true"
    checksum = json.loads(ssync(port, "getChecksum", begin=0, end=4096).text)
    assert base64.b64decode(checksum) == hashlib.sha512(BLOCK).digest()
    assert ssync(port, "writeData", BLOCK, begin=12288, end=16384).status == 500
    assert ssync(port, "writeData", BLOCK[::-1], begin=8192, end=12288).status == 200
    assert ssync(port, "sendHole", begin=4096, end=8192).status == 200
    assert ssync(port, "close", checksumMethod="", checksum="").status == 200
    receiver.ends_with(0)
    assert_same("copy", BLOCK + bytes(4096) + BLOCK[::-1])


def test_ssync_close_after_a_failure_is_not_success(processes):
    receiver = start_receiver(processes, "copy", "--ssync")
    assert ssync(receiver.port, "open", begin=0, end=8192, directIO="true").text == "false"
    ssync(receiver.port, "writeData", BLOCK, begin=0, end=4096)
    ssync(receiver.port, "close", checksumMethod="", checksum="")
    receiver.ends_with(1, "incomplete")
