"""Writes valid inputs for each fuzz target to start from: seeds.py FOLDER"""

import struct
import sys
import tarfile
from pathlib import Path

import xxhash

BLOCK = bytes(range(256)) * 16


def request(method, target, body=b""):
    return f"{method} {target} HTTP/1.1\r\ndrover-protocol: 1\r\ncontent-length: {len(body)}\r\n\r\n".encode() + body


def frame():
    checked = b"DRF1" + struct.pack(">IIIQQQQ", 0, 2, len(BLOCK), 0, len(BLOCK), 1 << 56 | 4096, 4096)
    return struct.pack(">Q", xxhash.xxh3_64_intdigest(checked, xxhash.xxh3_64_intdigest(BLOCK))) + checked + BLOCK


def nbd_session(*options):
    start = b"".join(b"IHAVEOPT" + struct.pack(">II", number, len(data)) + data for number, data in options)
    commands = (struct.pack(">IHHQQI", 0x25609513, 0, kind, kind, 512, 0 if kind in (2, 3) else 16)
                + bytes(16 * (kind == 1)) for kind in (0, 1, 3, 4, 5, 6, 7, 2))
    return struct.pack(">I", 3) + start + b"".join(commands)


def journal_record(sequence, *entries, sums=0):
    """Its checksum is left for the target to fill in."""
    fields = (sequence, sequence, 0, 65536, 40, 0, 0, *(word for entry in entries for word in entry), *[7] * sums)
    return (b"DROVJRNL" + struct.pack(f">II{len(fields)}Q", len(entries), sums, *fields)).ljust(4096, b"\0")


SEEDS = {
    "frame": [frame(), struct.pack(">QI", 4096, 4096), struct.pack(">QQ", 4096, 8192)],
    "manifest": [b"s3://bucket@region/a%20b?endpoint=http://host:1&addressing=path&ca-file=/a", b"file:///a/b"],
    "nbd": [nbd_session((1, b"db")),
            struct.pack(">IHHQIQ", 0x668e33ef, 1, 1, 0, 24, 512) + bytes(16)
            + struct.pack(">IHHQIIII", 0x668e33ef, 1, 5, 4, 12, 1, 16, 3),
            nbd_session((3, b""), (8, b""), (10, struct.pack(">III", 0, 1, 15) + b"base:allocation"), (7, bytes(6)))],
    "receiver": [
        request("POST", "/v1-drover/open?size=8192&data=4096&sender=1&identity=a&retry=0")
        + request("POST", "/v1-drover/digests?attempt=1", struct.pack(">QI", 0, 4096))
        + request("POST", "/v1-drover/frame?attempt=1", frame()) + request("POST", "/v1-drover/commit?attempt=1"),
        request("GET", "/v1-ssync/open?begin=0&end=8192&directIO=false")
        + request("GET", "/v1-ssync/getChecksum?begin=0&end=4096")
        + request("POST", "/v1-ssync/writeData?begin=0&end=4096", BLOCK)
        + request("POST", "/v1-ssync/sendHole?begin=4096&end=8192") + request("POST", "/v1-ssync/close")],
    "journal": [journal_record(1, (0, 4 << 56 | 1 << 20), (0, 5 << 56 | 65536))
                + journal_record(2, (4096, 1 << 56 | 4096), (8192, 3 << 56 | 4096), (0, 2 << 56 | 4096), sums=2)
                + BLOCK],
    "block_map": [], "metadata": [],
}

for archive in sorted(Path(__file__).parents[1].glob("formats/*.tar.xz")):
    with tarfile.open(archive) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            if target := {".map": "block_map", ".meta": "metadata", ".json": "manifest"}.get(Path(member.name).suffix):
                SEEDS[target].append(files.extractfile(member).read())
for target, inputs in SEEDS.items():
    Path(sys.argv[1], target).mkdir(parents=True)
    for number, content in enumerate(inputs):
        Path(sys.argv[1], target, str(number)).write_bytes(content)
