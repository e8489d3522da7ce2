"""`drover doctor` on machines with something wrong."""

import json
import os
import resource
import shutil
import socket
from pathlib import Path

import seccomp

from clusters import DROVER, spare_port
from images import MIB
from processes import HOST, run


def examine(*flags, status=0, program=DROVER, **options):
    """The findings that are not ok, by check."""
    findings = json.loads(run(program, "doctor", "-o", "json", "--listen", f"{HOST}:{spare_port()}", *flags,
                              status=status, **options).stdout)
    assert all((each["level"] == "ok") != bool(each["mend"]) for each in findings)
    return {each["check"]: f"{each['level']}: {each['message']}" for each in findings if each["level"] != "ok"}


def test_a_sound_node_passes_and_is_left_as_it_was(mount):
    mount("disk", size="64M")
    assert not {"filesystem", "space", "sparse files", "port", "certificates"} & set(examine("--data-dir", "disk/a/b"))
    assert os.listdir("disk") == ["lost+found"]
    text = run(DROVER, "doctor", "--data-dir", "disk", "--listen", f"{HOST}:{spare_port()}").stdout
    assert all(check in text for check in ("is on ext4", "io_uring", "nbd or FUSE", "port", "certificates", "space"))


def test_a_filesystem_that_is_unfit_or_full(mount):
    mount("memory", "ramfs")
    assert "a restart loses every replica" in examine("--data-dir", "memory", status=1)["filesystem"]
    mount("small", "tmpfs", "40M")
    Path("small/filler").write_bytes(bytes(37 * MIB))
    assert examine("--data-dir", "small")["space"] == "warning: 3 MiB of 40 MiB is free"
    Path("small/more").write_bytes(bytes(3 * MIB))
    assert "gets no new replicas" in examine("--data-dir", "small", status=1)["space"]
    assert "Not a directory" in examine("--data-dir", "small/more", status=1)["data directory"]


def test_a_host_that_lacks_things():
    def restrict():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        rules = seccomp.SyscallFilter(seccomp.ALLOW)
        rules.add_rule(seccomp.ERRNO(1), "io_uring_setup")
        rules.load()

    found = examine(status=1, program=Path(shutil.copy(DROVER, ".")).absolute(), preexec_fn=restrict, env={"PATH": ""})
    assert {"io_uring", "open files", "qemu-img"} < set(found) and found["drover-engine"].startswith("failure")
    assert ("nbd or FUSE" in found) != os.path.exists("/sys/module/nbd")


def test_ports(cluster):
    assert "port" not in examine("--listen", f"{HOST}:{cluster.port}")
    with socket.create_server((HOST, spare_port())) as other:
        assert "in use by python" in examine("--listen", f"{HOST}:{other.getsockname()[1]}", status=1)["port"]
    assert "overlaps" in examine("--ports", "1024-65000")["port range"]


def test_certificates():
    assert "other machines can reach" in examine("--listen", f"0.0.0.0:{spare_port()}", status=1)["certificates"]
    assert "absent/ca.crt" in examine("--tls-dir", "absent", status=1)["certificates"]
    run(DROVER, "certs", "good")
    run(DROVER, "certs", "brief", "--days", 3)
    assert "certificates" not in examine("--tls-dir", "good/node")
    assert examine("--tls-dir", "brief/node")["certificates"].startswith("warning: they hold for ")
    assert "neither the role" in examine("--tls-dir", "good/read-only", status=1)["certificates"]
    os.chmod("good/node/tls.key", 0o644)
    assert "every user may read" in examine("--tls-dir", "good/node")["certificates"]
    shutil.copy("good/node/ca.crt", "brief/node")
    assert "does not vouch" in examine("--tls-dir", "brief/node", status=1)["certificates"]
