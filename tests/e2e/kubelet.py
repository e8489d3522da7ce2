"""Plays the calls of Kubernetes' sidecars and kubelet, with Python's gRPC."""

import contextlib
import functools
import http.server
import json
import os
import re
import tempfile
import threading
from pathlib import Path

import grpc
import pytest
from google.protobuf import descriptor_pb2, message_factory

from images import MIB
from processes import BIN, HOST, ISOLATED, PATIENCE, ROOT, run, wait_until

CSI = BIN / "drover-csi"
(OK, INVALID_ARGUMENT, NOT_FOUND, ALREADY_EXISTS, RESOURCE_EXHAUSTED, FAILED_PRECONDITION, ABORTED, OUT_OF_RANGE,
 UNAVAILABLE, INTERNAL) = (
    grpc.StatusCode[name] for name in "OK INVALID_ARGUMENT NOT_FOUND ALREADY_EXISTS RESOURCE_EXHAUSTED "
                                      "FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNAVAILABLE INTERNAL".split())


def compiled(proto):
    with tempfile.NamedTemporaryFile() as output:
        run("protoc", "-I", proto.parent, "-I/usr/include", "--include_imports", f"--descriptor_set_out={output.name}",
            proto)
        return descriptor_pb2.FileDescriptorSet.FromString(Path(output.name).read_bytes()).file


@functools.cache
def contract():
    """Each method's path, request class, reply class, and whether it streams."""
    files = compiled(ROOT / "proto/csi.proto")
    classes = message_factory.GetMessages(files)
    return {method.name: (f"/csi.v1.{service.name}/{method.name}", classes[method.input_type[1:]],
                          classes[method.output_type[1:]], method.server_streaming)
            for service in files[-1].service for method in service.method}


def capability(kind="ext4", mode="SINGLE_NODE_WRITER", flags=()):
    access = {"block": {}} if kind == "block" else {"mount": {"fs_type": kind, "mount_flags": flags}}
    return {**access, "access_mode": {"mode": mode}}


def of_volume(name):
    return {"volume": {"volume_id": name}}


def of_snapshot(snapshot_id):
    return {"snapshot": {"snapshot_id": snapshot_id}}


@contextlib.contextmanager
def fails(code, words=""):
    with pytest.raises(grpc.RpcError) as raised:
        yield
    assert (raised.value.code(), words in raised.value.details()) == (code, True), raised.value.details()


@contextlib.contextmanager
def stand_in_for_manager(cluster, answer):
    """For a driver that is started meanwhile. `answer` gives a status and a reply, or nothing for silence."""
    ended = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            answered = answer(self.command, self.path, self.rfile.read(int(self.headers.get("Content-Length", 0))))
            if not answered:
                return ended.wait()
            self.send_response(answered[0])
            self.end_headers()
            self.wfile.write(json.dumps(answered[1]).encode())

        do_POST = do_DELETE = do_GET

    with http.server.ThreadingHTTPServer((HOST, 0), Handler) as server, pytest.MonkeyPatch.context() as patch:
        threading.Thread(target=server.serve_forever).start()
        patch.setattr(cluster, "url", f"http://{HOST}:{server.server_port}")
        try:
            yield
        finally:
            ended.set()
            server.shutdown()


def skip_unless_mountable():
    if not ISOLATED or not all(map(os.path.exists, ("/dev/fuse", "/dev/loop-control"))):
        pytest.skip("mounting needs root, a private mount table, FUSE and loop devices")


class Driver:
    """Any CSI method can be called on it by its name, with the request's fields as arguments."""

    def __init__(self, cluster, node="node-1"):
        self.cluster, self.node = cluster, node
        self.home = tempfile.TemporaryDirectory()  # A socket's path must be short.
        self.endpoint = f"unix://{self.home.name}/csi.sock"
        self.used = {}
        self.start()

    def start(self, *flags, wrapper=()):
        self.process = self.cluster.processes.start(*wrapper, CSI, "--endpoint", self.endpoint,
                                                    "--manager", self.cluster.url, "--node-id", self.node, *flags)
        wait_until(lambda: "is listening" in self.process.output() or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.output()

    def __getattr__(self, method):
        path, request, reply, streams = contract()[method]

        def call(**fields):
            with grpc.insecure_channel(self.endpoint, [("grpc.use_local_subchannel_pool", 1)]) as channel:
                kind = channel.unary_stream if streams else channel.unary_unary
                answer = kind(path, request.SerializeToString, reply.FromString)(request(**fields), timeout=PATIENCE)
                return list(answer) if streams else answer
        return call

    def create(self, name, size=32 * MIB, source=None, access=None, **parameters):
        return self.CreateVolume(name=name, capacity_range={"required_bytes": size}, volume_content_source=source,
                                 volume_capabilities=[access or capability()], parameters=parameters).volume

    def snapshot(self, volume, name, **parameters):
        return self.CreateSnapshot(source_volume_id=volume, name=name, parameters=parameters).snapshot.snapshot_id

    def staging_path(self, volume):
        return str(Path(self.node, "staging area", volume).absolute())

    def attach(self, volume, access):
        """Tries again for as long as the attacher would."""
        def attempt():
            try:
                return [self.ControllerPublishVolume(volume_id=volume, node_id=self.node, volume_capability=access)]
            except grpc.RpcError as error:
                if error.code() != UNAVAILABLE:
                    raise
        self.used.setdefault(volume, set())
        return wait_until(attempt)[0].publish_context

    def stage(self, volume, access, **context):
        os.makedirs(self.staging_path(volume), exist_ok=True)
        self.NodeStageVolume(volume_id=volume, publish_context=self.attach(volume, access), volume_capability=access,
                             staging_target_path=self.staging_path(volume), volume_context=context)

    def publish(self, volume, access, pod="pod", readonly=False):
        target = Path(self.node, pod, volume).absolute()
        self.NodePublishVolume(volume_id=volume, staging_target_path=self.staging_path(volume), target_path=str(target),
                               volume_capability=access, readonly=readonly)
        self.used[volume].add(target)
        return target

    def mount(self, volume, access=None):
        self.stage(volume, access or capability())
        return self.publish(volume, access or capability())

    def unmount(self, volume):
        for target in self.used.pop(volume, ()):
            self.NodeUnpublishVolume(volume_id=volume, target_path=str(target))
            assert not os.path.lexists(target)
        self.NodeUnstageVolume(volume_id=volume, staging_target_path=self.staging_path(volume))
        self.ControllerUnpublishVolume(volume_id=volume, node_id=self.node)

    def stats(self, volume, path):
        return self.NodeGetVolumeStats(volume_id=volume, volume_path=str(path))

    def end(self):
        if self.process.poll() is not None:
            self.start()
        for volume in list(self.used):
            self.unmount(volume)
        self.home.cleanup()


def drover_devices(volume=""):
    tags = [*Path("/sys/block").glob("loop*/loop/backing_file"), *Path("/sys/block").glob("nbd*/backend")]
    with contextlib.suppress(OSError):
        return [tag for tag in tags if re.search(f"drover-.*{volume}", tag.read_text())]
    return drover_devices(volume)
