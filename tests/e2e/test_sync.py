"""drover-sync between real processes."""

import contextlib
import errno
import os
import pty
import signal
from pathlib import Path

import pytest
import seccomp

from images import GIB, KIB, MIB, allocated, assert_same, make_image, make_mixed_image, noise, patch
from processes import ENGINE, HOST, SYNC, free_port, refused, run, wait_until
from relay import Relay
from syncing import figure, send_command, start_receiver, transfer


@pytest.mark.parametrize("size", [0, 1, 4095, 4096, 4097, 2 * MIB, 5 * MIB + 3])
def test_any_length(processes, size):
    transfer(processes, make_image("source", size, [(0, size)]), "copy")
    assert_same("copy", "source")
    assert sorted(os.listdir()) == ["copy", "source"]


def test_holes_cost_nothing(processes):
    make_image("source", 1024 * GIB, [(0, MIB), (700 * GIB, MIB)])
    assert figure(transfer(processes, "source", "copy"), "on the wire") < 2.1 * MIB
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", "source", "copy")
    assert allocated("copy") < 3 * MIB


@pytest.mark.parametrize("mode, shrinks", [("on", True), ("off", False)])
def test_compression_flag(processes, mode, shrinks):
    Path("source").write_bytes(b"drover " * MIB)
    assert (figure(transfer(processes, "source", "copy", "--compress", mode), "on the wire") < MIB) == shrinks
    assert_same("copy", "source")


def test_only_differences_travel_and_holes_are_punched(processes):
    make_image("source", 32 * MIB, [(0, 16 * MIB)])
    Path("copy").write_bytes(Path("source").read_bytes()[:16 * MIB] + noise(24 * MIB))
    patch("copy", 5 * MIB + 1, b"stale")
    assert figure(transfer(processes, "source", "copy"), "of data") == 64 * KIB
    assert_same("copy", "source")
    assert allocated("copy") < 17 * MIB


def test_block_devices_at_both_ends(processes, loop_device):
    source = loop_device(make_mixed_image("source"))
    target = loop_device(make_image("target", 20 * MIB, [(0, 20 * MIB)]))
    tail = Path("target").read_bytes()[16 * MIB:]
    transfer(processes, source, target)
    assert_same(target, Path("source").read_bytes() + tail)

    receiver = start_receiver(processes, source)
    refused("smaller than the source", *send_command(target, receiver.port))
    receiver.ends_with(1)


def forbid_io_uring():
    rules = seccomp.SyscallFilter(seccomp.ALLOW)
    rules.add_rule(seccomp.ERRNO(errno.EPERM), "io_uring_setup")
    rules.load()


def test_without_io_uring(processes):
    receiver = start_receiver(processes, "copy", preexec_fn=forbid_io_uring)
    sender = run(*send_command(make_mixed_image("source"), receiver.port), preexec_fn=forbid_io_uring)
    receiver.ends_with(0, "io_uring is unavailable")
    assert "io_uring is unavailable" in sender.stderr
    assert_same("copy", "source")


def failing_writeback(number):
    def load():
        rules = seccomp.SyscallFilter(seccomp.ALLOW)
        rules.add_rule(seccomp.ERRNO(number), "sync_file_range")
        rules.load()
    return load


@pytest.mark.parametrize("number", [errno.EIO, errno.ENOSPC])
def test_a_writeback_that_keeps_failing_fails_the_sync(processes, number):
    receiver = start_receiver(processes, "copy", preexec_fn=failing_writeback(number))
    refused(os.strerror(number), *send_command(make_mixed_image("source"), receiver.port))


def test_where_early_writeback_is_forbidden(processes):
    receiver = start_receiver(processes, "copy", preexec_fn=failing_writeback(errno.EPERM))
    run(*send_command(make_mixed_image("source"), receiver.port))
    receiver.ends_with(0)
    assert_same("copy", "source")


def test_without_direct_io_or_holes(processes, mount):
    mount("ram", "ramfs")
    make_image("ram/copy", 20 * MIB, [(0, 20 * MIB)])
    transfer(processes, make_mixed_image("ram/source"), "ram/copy")
    assert_same("ram/copy", "ram/source")


def test_cut_connections_resume(processes):
    receiver = start_receiver(processes, "copy")
    with Relay(receiver.port, cut_at=[50, 3 * MIB, 40 * MIB, 41 * MIB, 90 * MIB]) as relay:
        run(*send_command(make_image("source", 100 * MIB, [(0, 100 * MIB)]), relay.port))
    receiver.ends_with(0)
    assert_same("copy", "source")
    assert not relay.cut_at and relay.forwarded < 112 * MIB


def test_killed_receiver_resumes(processes, pause):
    make_image("source", 200 * MIB, [(0, 200 * MIB)])
    receiver = start_receiver(processes, "copy")
    with Relay(receiver.port) as relay:
        pause.at(122 * MIB)
        sender = processes.start(*send_command("source", relay.port))
        wait_until(lambda: relay.forwarded > 120 * MIB)
        receiver.crash()
        refused("unfinished copy", *send_command("copy", relay.port))
        restarted = start_receiver(processes, "copy", port=receiver.port)
        pause.release()
        restarted.ends_with(0)
        sender.ends_with(0)
    assert_same("copy", "source")
    assert relay.forwarded < (200 + 64) * MIB


def test_a_byte_damaged_on_the_way_is_sent_again(processes):
    receiver = start_receiver(processes, "copy")
    with Relay(receiver.port, flip_at=MIB) as relay:
        run(*send_command(make_mixed_image("source"), relay.port))
    receiver.ends_with(0, "checksum does not match")
    assert_same("copy", "source")


@pytest.mark.parametrize("cut", [400, 50_000, 100_000])
def test_a_cut_sender_never_looks_finished(processes, cut):
    receiver = start_receiver(processes, "copy", "--timeout", 1)
    with Relay(receiver.port, cut_at=[cut], refuse_after_cut=True) as relay:
        run(*send_command(make_image("source", 100_000, [(0, 100_000)]), relay.port, "--timeout", 1), status=1)
    receiver.ends_with(1, "the sender was silent")
    assert Path("copy.incomplete").exists()


def test_a_silent_receiver_is_an_error(processes):
    receiver = start_receiver(processes, "copy")
    receiver.send_signal(signal.SIGSTOP)
    refused("silent", *send_command(make_mixed_image("source"), receiver.port, "--timeout", 1))


def test_a_full_disk_is_named_at_both_ends(processes, mount):
    mount("small", size=16 * MIB)
    receiver = start_receiver(processes, "small/copy")
    refused("No space left", *send_command(make_image("source", 40 * MIB, [(0, 40 * MIB)]), receiver.port))
    receiver.ends_with(1, "No space left")


@pytest.mark.parametrize("saved", [b"s3cret", b"\xef\xbb\xbfs3cret\r\n", " s3cret\n\n".encode("utf-16")])
def test_only_the_right_token_gets_in(processes, saved):
    for name, token in ("token", b"s3cret\n"), ("saved", saved), ("wrong", b"guess"):
        Path(name).write_bytes(token)
    receiver = start_receiver(processes, "copy", "--token-file", "token")
    refused("token", *send_command("token", receiver.port, "--token-file", "wrong"))
    refused("token", *send_command("token", receiver.port))
    assert not Path("copy").exists()
    run(*send_command("token", receiver.port, "--token-file", "saved"))
    receiver.ends_with(0)


def test_progress_bar_on_a_terminal(processes):
    receiver = start_receiver(processes, "copy")
    ours, theirs = pty.openpty()
    sender = processes.start(*send_command(make_mixed_image("source"), receiver.port, "--rate", "4M"), stderr=theirs)
    os.close(theirs)
    drawn = b""
    with contextlib.suppress(OSError):
        while part := os.read(ours, 4096):
            drawn += part
    sender.ends_with(0)
    assert b"MiB/s" in drawn and b" left" in drawn


def test_bad_usage():
    port = free_port()
    refused("--insecure", SYNC, "receive", "copy", "--listen", f"0.0.0.0:{port}", status=2)
    refused("is not a size", *send_command("x", port, "--rate", "fast"), status=2)
    refused("is not an address", SYNC, "send", "x", "--to", HOST, status=2)
    refused("No such file", *send_command("absent", port))
    refused("is a directory", *send_command(".", port))
    assert os.listdir() == []


@pytest.mark.parametrize("program", [SYNC, ENGINE], ids=lambda path: path.name)
def test_help_and_version(program):
    assert "Examples:" in run(program, "--help").stdout
    assert run(program, "--version").stdout.startswith(program.name)
    refused("a command is required", program, status=2)


def test_an_unfinished_copy_is_refused_through_a_link_too():
    Path("copy").touch()
    Path("copy.incomplete").touch()
    Path("link").symlink_to("copy")
    refused("unfinished copy", *send_command("link", free_port()))
