"""moto's S3 server behind a proxy that counts, delays and spoils requests. Both bind loopback."""

import http.client
import logging
import socket
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from bench.loopback import KEY, REGION, SECRET

HOST = "127.0.0.1"
_ERROR = "<Error><Code>{}</Code><Message>{}</Message></Error>"


class Request(NamedTuple):
    method: str
    path: str
    range: str | None
    sent: int  # bytes of the answer's body


def options(port: int) -> dict:
    """`storage_options` for a server on this machine."""
    endpoint = {"endpoint_url": f"http://{HOST}:{port}", "client_kwargs": {"region_name": REGION}}
    return {"key": KEY, "secret": SECRET, **endpoint}


@contextmanager
def moto_server():
    """Yields its port."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address=HOST, port=0, verbose=False)
    server.start()
    try:
        yield server.get_host_and_port()[1]
    finally:
        server.stop()


class Proxy(ThreadingHTTPServer):
    """`fault(method, path)` may return "busy", "denied", "drop" or "cut", to spoil a request.

    With `remember`, it answers a repeated GET itself, so that moto's own slowness is not measured.
    """

    request_queue_size = 128

    def __init__(self, upstream: int, delay: float = 0.0, remember: bool = False) -> None:
        super().__init__((HOST, 0), _Handler)
        self.upstream, self.delay, self.port = upstream, delay, self.server_address[1]
        self.answers = {} if remember else None
        self.rewrite = lambda path: path
        self.reset()

    def reset(self) -> None:
        self.fault = lambda method, path: None
        self.requests: list[Request] = []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address) -> None:
        """A client may hang up at any time."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        time.sleep(self.server.delay)
        fault = self.server.fault(self.command, self.path)
        if fault == "drop":
            self.hang_up()
            return
        if fault == "busy":
            status, headers, content = 503, {}, _ERROR.format("SlowDown", "Later.").encode()
        elif fault == "denied":  # Like S3, it repeats the key.
            status, headers, content = 403, {}, _ERROR.format("AccessDenied", KEY).encode()
        else:
            status, headers, content = self.upstream_answer(body)
        self.server.requests.append(
            Request(self.command, self.path, self.headers.get("Range"), len(content))
        )
        self.send_response_only(status)
        for name, value in ({"Content-Length": len(content)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)
        if fault == "cut":
            self.hang_up()

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay  # noqa: N815

    def upstream_answer(self, body: bytes):
        path = self.server.rewrite(self.path)
        key, answers = (self.command, path, self.headers.get("Range")), self.server.answers
        if answers is not None and key in answers:
            return answers[key]
        connection = http.client.HTTPConnection(HOST, self.server.upstream)
        try:
            sent = {name: value for name, value in self.headers.items() if name != "Expect"}
            connection.request(self.command, path, body, sent)
            response = connection.getresponse()
            headers = {name.title(): value for name, value in response.getheaders()}
            for name in "Connection", "Transfer-Encoding":
                headers.pop(name, None)
            answer = response.status, headers, response.read()
        finally:
            connection.close()
        if answers is not None and self.command in ("GET", "HEAD"):
            answers[key] = answer
        return answer

    def hang_up(self) -> None:
        self.close_connection = True
        self.connection.shutdown(socket.SHUT_RDWR)

    def log_message(self, *_) -> None:
        pass
