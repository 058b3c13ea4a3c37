"""Looks up each message's schema in a Confluent schema registry, and returns a reader for it.

A schema is named by a zero byte and a four-byte id, or by a one byte and a GUID. A "framed" key or
value starts with the id. Otherwise a header of the message may hold either name.
"""

import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

from confluent_kafka import Message

from bmhstream.connectors.kafka.cluster import REGISTRY_PREFIXES, RetryPolicy, without_secrets
from bmhstream.connectors.kafka.errors import BrokerError, UnreachableError
from bmhstream.errors import MissingExtraError, ParameterError
from bmhstream.readers.decoded_records import Undecodable
from bmhstream.readers.json_reader import decode_json
from bmhstream.readers.options import Fields, Notify

T = TypeVar("T")
# Decodes a payload, or returns an `Undecodable`.
PayloadReader = Callable[[bytes], Any]

# The first byte and the length of each kind of schema name.
_BY_ID, _BY_GUID = (b"\0", 5), (b"\1", 17)
_NO_ID = bytes(5)
_URL = re.compile(r"(https?://)(?:(.*)@)?((?:[\w.-]+|\[[\w:]+\])(?::\d+)?(?:/[^\s@]*)?)")
_NEXT_URL = re.compile(r",\s*(?=https?://)")
_NO_SUCH_SCHEMA = (40401, 40402, 40403)
# A subject outside the default context begins with its context's name, as in ":.eu:orders-value".
_CONTEXT = re.compile(r":\.[^:]*:")


class _SchemaName(NamedTuple):
    """Identifies a schema. An id is unique only in a context, which the subject leads to."""

    label: int | str  # an id or a GUID
    subject: str


def is_framed(data: bytes) -> bool:
    """Return whether a key or value starts with a schema id."""
    return data[:1] == b"\0" and len(data) >= 5 and data[:5] != _NO_ID


def schema_headers(messages: Sequence[Message], part: str) -> list[Any]:
    """Return, for each message, the header that names the schema of its `part`, or None.

    `part` is "key" or "value".
    """
    name = f"__{part}_schema_id"
    found: list[Any] = []
    while len(found) < len(messages):
        try:
            found.extend(map(Message.headers, messages[len(found) :]))
        except (SystemError, UnicodeError):
            # The client fails on a header name that is not UTF-8, and caches a half-made list.
            messages[len(found)].set_headers([])
    return [dict(headers).get(name) if headers else None for headers in found]


def open_registry(
    urls: str | None,
    properties: Mapping[str, Any],
    fields: Fields,
    retry_policy: RetryPolicy,
    notify: Notify,
) -> "SchemaRegistry | None":
    """Return the registry at `urls`, or else the one that the properties name, or else None."""
    settings = {
        name.removeprefix("schema.registry."): value
        for name, value in properties.items()
        if name.startswith(REGISTRY_PREFIXES)
    }
    urls = settings.get("url") if urls is None else urls
    if urls is None:
        return None
    found = [_URL.fullmatch(url) for url in _NEXT_URL.split(urls.strip())]
    if not all(found):
        raise ParameterError("the schema registry's URL must be like https://HOST:PORT")
    # Messages and the HTTP client's log quote the URL, so a login in it moves to a secret setting.
    settings["url"] = ",".join(url[1] + url[3] for url in found if url)
    if login := next((url[2] for url in found if url and url[2]), None):
        settings["basic.auth.user.info"] = unquote(login)
    # Most properties files have this setting, because Java's clients need it. This client does not.
    settings.pop("basic.auth.credentials.source", None)
    return SchemaRegistry(settings, fields, retry_policy, notify)


class SchemaRegistry:
    """Fetches and caches schemas, and makes a payload reader for each."""

    def __init__(
        self, settings: dict[str, Any], fields: Fields, retry_policy: RetryPolicy, notify: Notify
    ) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient

            from bmhstream.connectors.kafka.avro import AvroReader
        except ImportError as error:
            raise MissingExtraError.naming(error.name or "fastavro", "kafka") from None
        self._settings, self._retry_policy = settings, retry_policy
        self._paths = list(fields.columns().values())
        self._notify, self._avro_reader = notify, AvroReader
        self._schemas: dict[_SchemaName, list[Any]] = {}
        self._readers: dict[_SchemaName, PayloadReader] = {}
        self._warned_of: set[_SchemaName] = set()
        timeouts = {"timeout": retry_policy.timeout, "max.retries": 0}
        self._new_client = partial(SchemaRegistryClient, settings | timeouts)
        try:
            self._client = self._new_client()
            return
        except (TypeError, ValueError, OSError) as error:
            cause = without_secrets(str(error), settings)
        # Raised outside the handler, so that no traceback shows the unmasked error.
        raise BrokerError(f"the schema registry's client refuses its properties: {cause}")

    def unframe(
        self, messages: Sequence[Message], data: Sequence[bytes], part: str, plain: PayloadReader
    ) -> tuple[list[PayloadReader], list[bytes]]:
        """Return the reader and the payload of each key or value in `data`.

        `plain` is the reader for data that names no schema.
        """
        names, payloads = schema_headers(messages, part), list(data)
        for index, each in enumerate(data):
            if not names[index] and is_framed(each):
                names[index], payloads[index] = each[:5], each[5:]
        readers = {
            name: self._reader_for(name, str(messages[0].topic()), part) if name else plain
            for name in dict.fromkeys(names)
        }
        return [readers[name] for name in names], payloads

    def _reader_for(self, raw_name: bytes, topic: str, part: str) -> PayloadReader:
        if (raw_name[:1], len(raw_name)) not in (_BY_ID, _BY_GUID):
            return _failing_reader("the header that names its schema is damaged")
        label = int.from_bytes(raw_name) if raw_name[0] == 0 else str(uuid.UUID(bytes=raw_name[1:]))
        name = _SchemaName(label, f"{topic}-{part}")
        if name not in self._schemas:
            schemas = self._request(partial(self._fetch, name))
            if not schemas:  # not cached, since the schema may yet be imported
                return _failing_reader(
                    f"the registry at {self._settings['url']} has no schema {label}"
                )
            self._schemas[name] = schemas
            self._readers.clear()  # a new version may give aliases to the fields of older ones
        if name not in self._readers:
            self._readers[name] = self._new_reader(name, part)
        return self._readers[name]

    def _new_reader(self, name: _SchemaName, part: str) -> PayloadReader:
        schemas = self._schemas[name]
        kind = schemas[-1].schema_type or "AVRO"
        if kind == "JSON":
            return decode_json
        if kind != "AVRO":
            return _failing_reader(
                f"schema {name.label} is {kind.title()}, which is not supported; "
                "Avro and JSON Schema are"
            )
        try:
            reader = self._avro_reader([schema.schema_str for schema in schemas])
        except ValueError as error:
            return _failing_reader(f"the Avro schema {name.label} cannot be used: {error}")
        if part == "key":
            reader.select_key()
        else:
            reader.select_fields(self._paths, partial(self._version_texts, name))
        return reader.read

    def _version_texts(self, name: _SchemaName) -> list[str]:
        """Return the texts of a schema, its other versions, and all that they refer to."""
        own = self._schemas[name]
        others = self._request(partial(_if_supported, partial(self._fetch_versions, name, own[-1])))
        if not others and name not in self._warned_of:
            self._warned_of.add(name)
            self._notify(
                f"the registry does not show the other versions of schema {name.label}, so their "
                "aliases are not followed; a message with no field for its weight weighs 1"
            )
        return [schema.schema_str for schema in own + (others or [])]

    def _request(self, request: Callable[[], T]) -> T | None:
        """Call `request` with retries. Return None if the registry has no such schema."""
        return self._retry_policy.call(partial(self._request_once, request))

    def _request_once(self, request: Callable[[], T]) -> T | None:
        registry = f"the schema registry at {self._settings['url']}"
        try:
            return request()
        except Exception as error:  # the client passes on the exceptions of the libraries it uses
            if _is_missing_schema(error):
                return None
            self._client = self._new_client()  # the old one may have cached a garbled answer
            status = getattr(error, "http_status_code", None)
            # A server's message may repeat the login, so only the HTTP library's is quoted.
            if type(error).__module__.startswith("http") and str(error):
                cause = without_secrets(str(error), self._settings)
            else:
                cause = f"HTTP status {status}" if status else type(error).__name__
        if status in (401, 403):
            raise BrokerError(f"{registry} refused the login, or the right to read ({cause})")
        if _is_permanent(status):
            raise BrokerError(f"{registry} does not answer as a registry does ({cause})")
        raise UnreachableError(f"cannot reach {registry} ({cause})")

    def _fetch(self, name: _SchemaName) -> list[Any]:
        """Fetch a schema. Return the schemas that it refers to, followed by itself."""
        if isinstance(name.label, str):
            schema = self._client.get_schema_by_guid(name.label)
        else:
            schema = _look_up_id(self._client.get_schema, name.label, name.subject)
        subjects = self._subjects(name, schema) if schema.references and _is_avro(schema) else []
        return list(self._with_references(schema, subjects[0] if subjects else "", set()))

    def _fetch_versions(self, name: _SchemaName, schema: Any) -> list[Any]:
        """Fetch every Avro version in the schema's subjects, and all that they refer to."""
        found: list[Any] = []
        for subject in self._subjects(name, schema):
            for version in self._client.get_versions(subject, deleted=True):
                other = self._client.get_version(subject, version, deleted=True).schema
                found += self._with_references(other, subject, set())
        return list(filter(_is_avro, found))

    def _subjects(self, name: _SchemaName, schema: Any) -> list[str]:
        """Return the subjects that hold a schema, each with its context.

        If the topic's own subject is among them, the others are left out.
        """
        subjects = None
        if isinstance(name.label, int):
            look_up = partial(self._client.get_subjects_by_schema_id, deleted=True)
            subjects = _if_supported(partial(_look_up_id, look_up, name.label, name.subject))
        if not subjects:
            found = _if_supported(
                lambda: self._client.lookup_schema(name.subject, schema, deleted=True)
            )
            subjects = [found.subject] if found and found.subject else []
        return [each for each in subjects if each == _context(each) + name.subject] or subjects

    def _with_references(
        self, schema: Any, subject: str, seen: set[tuple[str, int]]
    ) -> Iterator[Any]:
        """Yield the schemas that `schema` refers to, depth first, and then `schema` itself."""
        if not schema.schema_str:
            raise ValueError("the answer holds no schema")
        for reference in (schema.references if _is_avro(schema) else None) or ():
            # A reference that names no context is in the context of the referring schema.
            context = "" if _context(reference.subject) else _context(subject)
            if (version := (context + reference.subject, reference.version)) not in seen:
                seen.add(version)
                found = self._client.get_version(*version, deleted=True)
                yield from self._with_references(found.schema, found.subject or version[0], seen)
        yield schema


def _look_up_id(look_up: Callable[[int, str | None], T], schema_id: int, subject: str) -> T:
    """Look an id up under a subject, and then without it, as a producer may use other subjects."""
    try:
        return look_up(schema_id, subject)
    except Exception as error:
        if not _is_missing_schema(error):
            raise
    return look_up(schema_id, None)


def _if_supported(request: Callable[[], T]) -> T | None:
    """Call `request`, or return None if this registry lacks it or denies it to this login."""
    try:
        return request()
    except Exception as error:
        status = getattr(error, "http_status_code", None)
        if not (_is_permanent(status) or status == HTTPStatus.NOT_IMPLEMENTED):
            raise
    return None


def _is_missing_schema(error: Exception) -> bool:
    status, code = getattr(error, "http_status_code", None), getattr(error, "error_code", None)
    return status == 404 and code in _NO_SUCH_SCHEMA


def _is_permanent(status: int | None) -> bool:
    """Return whether an HTTP status means that a retry cannot succeed."""
    return status is not None and 0 < status < 500 and status not in (408, 429)


def _is_avro(schema: Any) -> bool:
    return schema.schema_type in (None, "AVRO")


def _context(subject: str) -> str:
    return found[0] if (found := _CONTEXT.match(subject)) else ""


def _failing_reader(reason: str) -> PayloadReader:
    """Return a reader that makes every payload a bad message, for this reason."""
    return lambda _: Undecodable(reason)
