"""A throwaway schema registry on 127.0.0.1, for tests and benchmarks."""

import base64
import json
import ssl
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import unquote, urlsplit


class JsonServer(ThreadingHTTPServer):
    """Gives every request what `answer` returns, while its `with` block runs."""

    def __init__(self, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def answer(self, path: list[str], body: bytes, login: str) -> tuple[int, Any]:
        """A status and a value. With the status 0 the connection is dropped."""
        raise NotImplementedError


class _Handler(BaseHTTPRequestHandler):
    server: JsonServer

    def do_GET(self) -> None:
        path = list(map(unquote, urlsplit(self.path).path.strip("/").split("/")))
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        login = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic "))
        status, value = self.server.answer(path, body, login.decode())
        if status:
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(value if isinstance(value, bytes) else json.dumps(value).encode())

    def do_POST(self) -> None:
        self.do_GET()

    def log_message(self, *_: object) -> None:
        pass


class SchemaRegistry(JsonServer):
    def __init__(self, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(tls)
        self.schemas: list[dict[str, Any]] = []
        self.login = ""
        # While it is set, every request gets this status and value.
        self.failure: tuple[int, Any] | None = None

    def answer(self, path: list[str], body: bytes, login: str) -> tuple[int, Any]:
        if self.failure:
            return self.failure
        if login != self.login:
            return 401, {"error_code": 401, "message": f"no entry for {login}"}
        match path:
            case ["subjects", subject, "versions"] | ["subjects", subject]:
                return 200, self._registered(subject, json.loads(body))
            case ["subjects", subject, "versions", version]:
                return self._found(subject=subject, version=int(version))
            case ["schemas", "ids", number]:
                return self._found(id=int(number))
            case ["schemas", "guids", guid]:
                return self._found(guid=guid)
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _registered(self, subject: str, schema: dict[str, Any]) -> dict[str, Any]:
        status, found = self._found(subject=subject, schema=schema["schema"])
        if status != 200:
            version = 1 + sum(each["subject"] == subject for each in self.schemas)
            names = {"id": len(self.schemas) + 1, "guid": str(uuid.uuid4())}
            self.schemas.append(
                found := {**schema, **names, "subject": subject, "version": version}
            )
        return found

    def _found(self, **wanted: Any) -> tuple[int, Any]:
        for schema in self.schemas:
            if all(schema[name] == value for name, value in wanted.items()):
                return 200, schema
        return 404, {"error_code": 40403, "message": "Schema not found"}
