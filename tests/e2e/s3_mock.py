"""S3 in memory, for what Ceph's gateway cannot show. It checks signatures, and follows Amazon's API reference."""

import base64
import hashlib
import hmac
import http.client
import http.server
import threading
import time
from contextlib import closing
from urllib.parse import parse_qsl, quote, unquote, urlsplit
from xml.sax.saxutils import escape

from gateways import BUCKET, KEYS
from processes import HOST

REGION = "us-east-1"
PAGE = 2


def authorization(method, url, headers, region=REGION):
    """Signature Version 4 over all of `headers`, whose names are in lower case."""
    parts, names, timestamp = urlsplit(url), sorted(headers), headers["x-amz-date"]
    query = sorted((quote(name, ""), quote(value, "")) for name, value in parse_qsl(parts.query, True))
    request = "\n".join([method, quote(unquote(parts.path)), "&".join(map("=".join, query)),
                         *(f"{name}:{headers[name]}" for name in names), "", ";".join(names),
                         headers["x-amz-content-sha256"]])
    scope = f"{timestamp[:8]}/{region}/s3/aws4_request"
    text = f"AWS4-HMAC-SHA256\n{timestamp}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    key = f"AWS4{KEYS['AWS_SECRET_ACCESS_KEY']}".encode()
    for part in *scope.split("/"), text:
        key = hmac.digest(key, part.encode(), "sha256")
    return (f"AWS4-HMAC-SHA256 Credential={KEYS['AWS_ACCESS_KEY_ID']}/{scope}, SignedHeaders={';'.join(names)}, "
            f"Signature={key.hex()}")


def md5(body):
    return base64.b64encode(hashlib.md5(body).digest()).decode()


def signed_request(port, method, url, body=b"", headers=None):
    """For the requests that rclone does not make."""
    headers = {"host": f"{HOST}:{port}", "x-amz-date": time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()),
               "x-amz-content-sha256": hashlib.sha256(body).hexdigest(), "content-md5": md5(body), **(headers or {})}
    with closing(http.client.HTTPConnection(HOST, port)) as connection:
        connection.request(method, url, body, {**headers, "authorization": authorization(method, url, headers)})
        reply = connection.getresponse()
        content = reply.read()
    assert reply.status == 200, content
    return content


def error(status, code, more="", headers=None):
    return status, f"<Error><Code>{code}</Code>{more}</Error>".encode(), headers or {}


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        with self.server.lock:
            status, content, headers = self.server.answer(self.command, self.path, self.headers, body)
        self.send_response(status)
        for name, value in {"content-length": len(content), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content)
    do_GET = do_HEAD = do_PUT = do_DELETE = serve

    def log_message(self, *_):
        pass


class MockBucket(http.server.ThreadingHTTPServer):
    """It has Object Lock with a default retention, and a plus sign in each continuation token."""
    request_queue_size = 64

    def __init__(self):
        super().__init__((HOST, 0), Handler)
        self.lock, self.objects, self.times = threading.Lock(), {}, {}
        # By key: GLACIER, DEEP_ARCHIVE, or INTELLIGENT_TIERING for its archive tiers.
        self.archived = {}
        # Is shown each request, and may give the answer.
        self.intercept = lambda method, key, headers: None
        self.endpoint = f"http://{HOST}:{self.server_port}"

    def store(self, key, body):
        self.objects[key], self.times[key] = body, time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime())
        self.archived.pop(key, None)

    def answer(self, method, url, headers, body):
        given = headers["authorization"]
        region, names = given.split("/")[2], given.partition("SignedHeaders=")[2].partition(",")[0].split(";")
        must_be_signed = {"host", *(name for name in map(str.lower, headers) if name.startswith("x-amz-"))}
        if (given != authorization(method, url, {name: headers[name] for name in names}, region)
                or not must_be_signed <= set(names)
                or headers["x-amz-content-sha256"] != hashlib.sha256(body).hexdigest()):
            return error(403, "SignatureDoesNotMatch")
        if region != REGION:
            return error(301, "PermanentRedirect", f"<Endpoint>{BUCKET}.right.invalid</Endpoint>",
                         {"x-amz-bucket-region": REGION})
        key = unquote(urlsplit(url).path).removeprefix(f"/{BUCKET}/")
        if answer := self.intercept(method, key, headers):
            return answer
        if not key:
            return self.listing(dict(parse_qsl(urlsplit(url).query)))
        if method == "PUT":
            if headers["content-md5"] != md5(body):
                return error(400, "InvalidRequest", "<Message>Object Lock needs Content-MD5</Message>")
            if headers["if-none-match"] == "*" and key in self.objects:
                return error(412, "PreconditionFailed")
            self.store(key, body)
            return 200, b"", {}
        if method == "DELETE":
            self.objects.pop(key, None)
            return 204, b"", {}
        if key not in self.objects:
            return error(404, "NoSuchKey")
        if key in self.archived and method == "GET":
            return error(403, "InvalidObjectState")
        is_tiered = self.archived.get(key) == "INTELLIGENT_TIERING"
        return 200, self.objects[key], {"x-amz-archive-status": "ARCHIVE_ACCESS"} if is_tiered else {}

    def listing(self, query):
        last = query.get("continuation-token", "").removeprefix("+/=")
        keys = sorted(key for key in self.objects if key.startswith(query["prefix"]) and key > last)
        rows = "".join(f"<Contents><Key>{escape(key)}</Key><Size>{len(self.objects[key])}</Size>"
                       f"<LastModified>{self.times[key]}</LastModified><ETag>{md5(self.objects[key])}</ETag>"
                       f"<StorageClass>{self.archived.get(key, 'INTELLIGENT_TIERING')}</StorageClass></Contents>"
                       for key in keys[:PAGE])
        more = f"<NextContinuationToken>+/={escape(keys[PAGE - 1])}</NextContinuationToken>" if keys[PAGE:] else ""
        truncated = f"<IsTruncated>{'true' if more else 'false'}</IsTruncated>"
        return 200, f"<ListBucketResult>{truncated}{more}{rows}</ListBucketResult>".encode(), {}
