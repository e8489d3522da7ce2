"""The REST API against its own description, and bad requests."""

import json
import re

import jsonschema

from images import MIB
from processes import HOST, connect, wait_until


def test_the_openapi_description_is_true_of_every_operation(cluster):
    description = cluster.rest("GET", "/v1/openapi.json")[1]
    untried = {(method.upper(), path) for path, methods in description["paths"].items() for method in methods}
    for schema in description["components"]["schemas"].values():
        jsonschema.Draft202012Validator.check_schema(schema)

    def check(value, part):
        jsonschema.validate(value,
                            {**part["content"]["application/json"]["schema"], "components": description["components"]})

    def call(status, method, path, body=None):
        (pattern,) = (each for each in description["paths"] if re.fullmatch(re.sub(r"{\w+}", "[^/]+", each), path))
        operation = description["paths"][pattern][method.lower()]
        assert ("requestBody" in operation) == (body is not None)
        if body is not None:
            check(body, operation["requestBody"])
        got, reply = cluster.rest(method, path, body)
        assert got == status, reply
        check(reply, operation["responses"][str(status) if status < 400 else "default"])
        untried.discard((method, pattern))
        return reply

    call(200, "GET", "/healthz")
    call(200, "GET", "/readyz")
    call(200, "GET", "/v1/openapi.json")
    assert call(200, "PATCH", "/v1/settings", {"defaultReplicas": 2}) == call(200, "GET", "/v1/settings")
    for status in 201, 200:
        call(status, "POST", "/v1/volumes", {"name": "vol", "size": 4 * MIB, "labels": {"a": "b"}})
    call(409, "POST", "/v1/volumes", {"name": "vol", "size": "8MiB"})
    call(200, "PATCH", "/v1/volumes/vol", {"size": "8MiB", "numberOfReplicas": 3})
    call(200, "POST", "/v1/volumes/vol/attach", {"node": "node-1"})
    for status in 201, 200:
        call(status, "POST", "/v1/volumes/vol/snapshots", {"name": "snap", "keep": True})
    wait_until(lambda: call(200, "GET", "/v1/volumes/vol/snapshots/snap")["state"] == "ready")
    first = call(200, "GET", "/v1/snapshots")["items"][0]
    assert first["name"] == call(200, "GET", "/v1/volumes/vol/snapshots")["items"][0]["name"]
    call(200, "POST", "/v1/volumes/vol/revert", {"snapshot": "snap"})
    cluster.await_volume("vol", lambda it: it["revert"]["state"] == "completed")
    cluster.write("vol", 0, b"x" * MIB)
    call(201, "POST", "/v1/volumes",
         {"name": "copy", "dataSource": "vol://vol", "cloneRate": "1MiB", "cloneRetries": 0})
    call(200, "GET", "/v1/jobs")
    call(200, "GET", "/v1/progress")
    wait_until(lambda: call(200, "GET", "/v1/volumes/copy")["robustness"] == "healthy")
    assert [each["name"] for each in call(200, "GET", "/v1/volumes")["items"]] == ["copy", "vol"]
    assert call(200, "GET", "/v1/volumes/copy/events")["items"]
    assert call(200, "GET", "/v1/volumes/copy/map")["dataBytes"]
    assert call(200, "GET", "/v1/caller") == {"role": "admin"}
    call(200, "POST", "/v1/volumes/vol/salvage", {})
    assert call(200, "POST", "/v1/volumes/vol/scrub", {})["scrub"]["state"] == "pending"
    call(200, "POST", "/v1/volumes/copy/flatten", {"oneLevel": True, "rate": MIB})
    assert call(200, "GET", "/v1/freezes") == {"items": []}
    for action, body in (("attach", {"type": "export"}), ("detach", {"ticket": "export"}), ("salvage", {}),
                         ("frozen", {})):
        call(200, "POST", f"/v1/volumes/vol/snapshots/snap/{action}", body)
    call(200, "POST", "/v1/volumes/vol/finish-import", {"ticket": "none"})
    call(200, "POST", "/v1/backup-target", {"url": f"file://{cluster.folder}/backups"})
    assert call(200, "GET", "/v1/backup-target")["url"].endswith("/backups")
    for status in 201, 200:
        call(status, "POST", "/v1/volumes/vol/backups", {"name": "one", "rate": 64 * MIB})
    wait_until(lambda: call(200, "GET", "/v1/volumes/vol/backups/one")["state"] == "completed")
    assert call(200, "GET", "/v1/backups") == call(200, "GET", "/v1/volumes/vol/backups")
    call(409, "POST", "/v1/volumes/vol/backups/one/recover", {"lazy": True})
    call(409, "POST", "/v1/volumes/vol/backups/one/cancel", {})
    call(200, "POST", "/v1/volumes/vol/backups/one/verify", {})
    wait_until(lambda: call(200, "GET", "/v1/volumes/vol/backups/one")["verification"]["state"] == "completed")
    call(200, "DELETE", "/v1/volumes/vol/backups/one")
    call(400, "POST", "/v1/volumes/vol/move", {})
    call(200, "POST", "/v1/volumes/vol/restart", {})
    wait_until(lambda: call(200, "GET", "/v1/volumes/vol")["handover"]["state"] == "completed")
    call(200, "POST", "/v1/volumes/vol/move", {"node": "node-1"})
    call(200, "POST", "/v1/volumes/vol/detach", {})
    call(200, "DELETE", "/v1/volumes/vol/snapshots/snap")
    call(200, "DELETE", "/v1/volumes/vol")

    assert call(201, "POST", "/v1/images", {"name": "base"})["token"]
    assert call(200, "GET", "/v1/images/base")["token"] == call(200, "GET", "/v1/images")["items"][0]["token"] == ""
    call(200, "DELETE", "/v1/images/base")
    node = call(200, "GET", "/v1/nodes")["items"][0]
    call(200, "POST", "/v1/nodes", {key: node[key] for key in ("name", "address", "diskId")})
    assert call(200, "POST", "/v1/nodes/node-1/accept-disk", {})["ready"]
    assert "nodes/node-1" in call(200, "GET", "/v1/store")["records"]
    call(404, "POST", "/v1/volumes/absent/adopt", {"numberOfReplicas": 1})
    call(200, "PATCH", "/v1/nodes/node-1", {"draining": True})
    assert call(200, "GET", "/v1/nodes/node-1")["draining"]
    call(200, "DELETE", "/v1/nodes/absent")
    assert not untried
    assert "vol://" in description["components"]["schemas"]["Volume"]["properties"]["dataSource"]["description"]


GOOD = {"name": "new", "size": "1MiB"}
BAD_VOLUMES = [
    (400, "malformed JSON", '{"name": '),
    (400, "malformed JSON", b'{"name": "\xff"}'),
    (400, "malformed JSON", '{"size": 1e999}'),
    (400, "must be a JSON object", "[" * 30000 + "]" * 30000),
    (400, "name: a name is required", ""),
    (400, 'unknown field "replicas"; the fields are: name, size, numberOfReplicas', {**GOOD, "replicas": 3}),
    *((400, "name: ", {**GOOD, "name": name}) for name in ("../x", "a/b", "-x", "a b", "a\0", "a..b", "x" * 129, 7)),
    *((400, "size: ", {**GOOD, "size": size})
      for size in (0, -1, "", "big", 1000, 1.5, "2048TiB", "9" * 30, [1], True)),
    *((400, "numberOfReplicas: ", {**GOOD, "numberOfReplicas": count}) for count in (0, 17, -1, 1.5, "x", 2**32)),
    *((400, "dataSource: ", {**GOOD, "dataSource": text})
      for text in ("vol", "vol://", "snap://vol", "vol://a/b", "x://y")),
    (404, 'dataSource: volume "absent" not found', {**GOOD, "dataSource": "vol://absent"}),
    (404, 'dataSource: volume "new" not found', {**GOOD, "dataSource": "vol://new"}),
    (404, 'dataSource: snapshot "absent" not found', {**GOOD, "dataSource": "snap://vol/absent"}),
    (409, "size: 1048576 bytes is smaller", {**GOOD, "dataSource": "vol://vol"}),
    (400, "cloneMode: ", {"name": "new", "dataSource": "vol://vol", "cloneMode": "magic"}),
    (400, "cloneRate: ", {"name": "new", "dataSource": "vol://vol", "cloneRate": "fast"}),
    (400, "cloneRetries: it needs a dataSource", {**GOOD, "cloneRetries": 1}),
    (404, "backingImage: ", {**GOOD, "backingImage": "absent"}),
    *((400, "labels: ", {**GOOD, "labels": labels}) for labels in ({"a": 1}, {"": "x"}, {"a": "x" * 5000}, [])),
    (413, "past the limit of 65536 bytes", {**GOOD, "labels": {"a": "x" * 3 * MIB}}),
]


def test_bad_requests_name_their_cause_and_change_nothing(cluster):
    cluster.cli("volume", "create", "vol", "--size", "2MiB", "--wait")
    cluster.await_rest("vol")
    # The nodes measure a new replica's disk space a moment later.
    before = cluster.await_volume("vol", lambda it: all(int(each["exclusiveBytes"]) for each in it["replicas"]))
    requests = [(status, words, "POST", "/v1/volumes", body) for status, words, body in BAD_VOLUMES] + [
        (404, "no such path", "GET", "/v1/volumes/vol/../../x", None),
        (405, "takes only GET, POST", "PUT", "/v1/volumes", None),
        (400, 'unknown query parameter "forse"', "DELETE", "/v1/volumes/vol?forse=true", None),
        (400, "force: ", "DELETE", "/v1/volumes/vol?force=perhaps", None),
        (404, 'node: node "absent" not found', "POST", "/v1/volumes/vol/attach", {"node": "absent"}),
        (400, "type: ", "POST", "/v1/volumes/vol/attach", {"type": "rebuild"}),
        (400, "name: ", "POST", "/v1/volumes/vol/snapshots", {"name": "volume-head"}),
        (400, "keep: ", "POST", "/v1/volumes/vol/snapshots", {"name": "snap", "keep": "yes"}),
        (404, "snapshot: ", "POST", "/v1/volumes/vol/revert", {"snapshot": "absent"}),
        (400, "clonesPerNode: ", "PATCH", "/v1/settings", {"clonesPerNode": 0}),
        (400, "address: ", "POST", "/v1/nodes", {"name": "x", "diskId": "x", "address": "x"}),
    ]
    for status, words, *request in requests:
        got, reply = cluster.rest(*request)
        assert (got, words in reply["error"]) == (status, True), (str(request)[:200], reply)
    assert cluster.json("volume", "ls") == [before]


def test_a_body_is_read_as_editors_save_it(cluster):
    text = json.dumps({"name": "vol", "size": "1 MiB", "labels": {"größe": "ü"}}, indent=2, ensure_ascii=False)
    for body in text.encode(), text.replace("\n", "\r\n").encode("utf-8-sig"), text.encode("utf-16"):
        assert cluster.rest("POST", "/v1/volumes", body)[1]["labels"] == {"größe": "ü"}


def test_foreign_web_pages_are_refused(cluster):
    own = f"{HOST}:{cluster.port}"
    for headers in ({"Origin": "http://elsewhere.example"}, {"Origin": "null"}, {"Origin": f"http://{HOST}:1"},
                    {"Host": "elsewhere.example"}, {"Host": f"localhost.elsewhere.example:{cluster.port}"},
                    {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"}):
        assert cluster.rest("POST", "/v1/volumes", GOOD, headers)[0] == 403
    assert cluster.json("volume", "ls") == []
    for headers in {"Origin": f"http://{own}"}, {"Host": f"LocalHost:{cluster.port}"}:
        assert cluster.rest("GET", "/v1/volumes", None, headers)[0] == 200


def test_an_oversized_or_garbled_request_is_refused_before_its_body(cluster):
    head = f"POST /v1/volumes HTTP/1.1\r\nHost: {HOST}\r\n"
    for request, status in ((f"{head}Content-Length: 9999999999\r\n\r\n", 413),
                            (f"{head}X: {'x' * 9000}\r\n\r\n", 400), ("\0\r\n\r\n", 400)):
        with connect(cluster.port) as connection:
            connection.sendall(request.encode())
            assert connection.recv(100).startswith(b"HTTP/1.1 %d" % status)
