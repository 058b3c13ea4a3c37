"""Finds, in a schema registry, how to read each message."""

import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import unquote

from confluent_kafka import Message

from bmhstream.connectors.kafka.cluster import (
    Answer,
    RetryPolicy,
    registry_settings,
    without_secrets,
)
from bmhstream.connectors.kafka.errors import BrokerError, UnreachableError
from bmhstream.errors import MissingExtraError, ParameterError
from bmhstream.readers.decoded_records import Undecodable
from bmhstream.readers.json_reader import decode_json
from bmhstream.readers.options import Fields, Notify

PayloadReader = Callable[[bytes], Any]

# A schema is named by a zero byte and an id of four bytes, or by a one and a GUID. The name comes
# before the payload, or in a header.
_BY_ID, _BY_GUID = (b"\0", 5), (b"\1", 17)
_NO_ID = bytes(5)
_URL = re.compile(r"(https?://)(?:(.*)@)?((?:[\w.-]+|\[[\w:]+\])(?::\d+)?(?:/[^\s@]*)?)")
_NEXT_URL = re.compile(r",\s*(?=https?://)")
_NO_SUCH_SCHEMA = (40401, 40402, 40403)
# A subject outside the default context begins with its context's name, as in ":.eu:orders-value".
_CONTEXT = re.compile(r":\.[^:]*:")


class _SchemaName(NamedTuple):
    """An id is unique only within a context, which the registry finds from the subject."""

    label: int | str  # an id or a GUID
    subject: str


def is_framed(data: bytes) -> bool:
    return data[:1] == b"\0" and len(data) >= 5 and data[:5] != _NO_ID


def named_in_headers(messages: Sequence[Message], part: str) -> list[Any]:
    """For each message, the name that a header gives to the schema of its key or value, or None."""
    name = f"__{part}_schema_id"
    found: list[Any] = []
    while len(found) < len(messages):
        try:
            found.extend(map(Message.headers, messages[len(found) :]))
        except (SystemError, UnicodeError):
            # For a name that is not UTF-8 the client fails, and keeps a list that is half made.
            messages[len(found)].set_headers([])
    return [dict(headers).get(name) if headers else None for headers in found]


def open_registry(
    urls: str | None,
    properties: Mapping[str, Any],
    fields: Fields,
    patience: RetryPolicy,
    notify: Notify,
) -> "SchemaRegistry | None":
    settings = registry_settings(properties)
    urls = settings.get("url") if urls is None else urls
    if urls is None:
        return None
    found = [_URL.fullmatch(url) for url in _NEXT_URL.split(urls.strip())]
    if not all(found):
        raise ParameterError("the schema registry's URL must be like https://HOST:PORT")
    # Messages and the HTTP client's log quote the URL, so a login in it goes among the secrets.
    settings["url"] = ",".join(url[1] + url[3] for url in found if url)
    if login := next((url[2] for url in found if url and url[2]), None):
        settings["basic.auth.user.info"] = unquote(login)
    # Java's clients need it, so it stands in most files of properties.
    settings.pop("basic.auth.credentials.source", None)
    return SchemaRegistry(settings, fields, patience, notify)


class SchemaRegistry:
    def __init__(
        self, settings: dict[str, Any], fields: Fields, patience: RetryPolicy, notify: Notify
    ) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient

            from bmhstream.connectors.kafka.avro_records import AvroReader
        except ImportError as error:
            raise MissingExtraError.naming(error.name or "fastavro", "kafka") from None
        self._settings, self._retry_policy = settings, patience
        self._paths = list(fields.columns().values())
        self._notify, self._avro_reader = notify, AvroReader
        self._schemas: dict[_SchemaName, list[Any]] = {}
        self._readers: dict[_SchemaName, PayloadReader] = {}
        self._reported: set[_SchemaName] = set()
        waits = {"timeout": patience.timeout, "max.retries": 0}
        self._new_client = partial(SchemaRegistryClient, settings | waits)
        try:
            self._client = self._new_client()
            return
        except (TypeError, ValueError, OSError) as error:
            cause = without_secrets(str(error), settings)
        raise BrokerError(f"the schema registry's client refuses its properties: {cause}")

    def unframed(
        self, messages: Sequence[Message], data: Sequence[bytes], part: str, plain: PayloadReader
    ) -> tuple[list[PayloadReader], list[bytes]]:
        """The reader and the payload of each key or value. `plain` reads what has no schema."""
        names, payloads = named_in_headers(messages, part), list(data)
        for index, each in enumerate(data):
            if not names[index] and is_framed(each):
                names[index], payloads[index] = each[:5], each[5:]
        readers = {
            name: self._reader(name, str(messages[0].topic()), part) if name else plain
            for name in dict.fromkeys(names)
        }
        return [readers[name] for name in names], payloads

    def _reader(self, raw_name: bytes, topic: str, part: str) -> PayloadReader:
        if (raw_name[:1], len(raw_name)) not in (_BY_ID, _BY_GUID):
            return _refusing("the header that names its schema is damaged")
        label = int.from_bytes(raw_name) if raw_name[0] == 0 else str(uuid.UUID(bytes=raw_name[1:]))
        name = _SchemaName(label, f"{topic}-{part}")
        if name not in self._schemas:
            schemas = self._ask(partial(self._fetch, name))
            if not schemas:  # not remembered, since the schema may yet be imported
                return _refusing(f"the registry at {self._settings['url']} has no schema {label}")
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
            return _refusing(
                f"schema {name.label} is {kind.title()}, which is not supported; "
                "Avro and JSON Schema are"
            )
        try:
            reader = self._avro_reader([schema.schema_str for schema in schemas])
        except ValueError as error:
            return _refusing(f"the Avro schema {name.label} cannot be used: {error}")
        if part == "key":
            reader.select_key()
        else:
            reader.select_fields(self._paths, partial(self._versions, name))
        return reader.read

    def _versions(self, name: _SchemaName) -> list[str]:
        """The text of a schema and of its other versions, with all that they refer to."""
        own = self._schemas[name]
        others = self._ask(partial(_if_told, partial(self._fetch_versions, name, own[-1])))
        if not others and name not in self._reported:
            self._reported.add(name)
            self._notify(
                f"the registry does not show the other versions of schema {name.label}, so their "
                "aliases are not followed; a message with no field for its weight weighs 1"
            )
        return [schema.schema_str for schema in own + (others or [])]

    def _ask(self, question: Callable[[], Answer]) -> Answer | None:
        """The registry's answer, or None if it says that it has no such schema."""
        return self._retry_policy.answer(partial(self._ask_once, question))

    def _ask_once(self, question: Callable[[], Answer]) -> Answer | None:
        registry = f"the schema registry at {self._settings['url']}"
        try:
            return question()
        except Exception as error:  # the client lets through those of whatever library it uses
            if _is_absence(error):
                return None
            self._client = self._new_client()  # the old one may have cached a garbled answer
            status = getattr(error, "http_status_code", None)
            # A server's own words may repeat the login, so only the HTTP library's are quoted.
            if type(error).__module__.startswith("http") and str(error):
                cause = without_secrets(str(error), self._settings)
            else:
                cause = f"HTTP status {status}" if status else type(error).__name__
        if status in (401, 403):
            raise BrokerError(f"{registry} refused the login, or the right to read ({cause})")
        if _is_refusal(status):
            raise BrokerError(f"{registry} does not answer as a registry does ({cause})")
        raise UnreachableError(f"cannot reach {registry} ({cause})")

    def _fetch(self, name: _SchemaName) -> list[Any]:
        """The schema after all that it refers to."""
        if isinstance(name.label, str):
            schema = self._client.get_schema_by_guid(name.label)
        else:
            schema = _by_id(self._client.get_schema, name.label, name.subject)
        subjects = self._subjects(name, schema) if schema.references and _is_avro(schema) else []
        return list(self._with_references(schema, subjects[0] if subjects else "", set()))

    def _fetch_versions(self, name: _SchemaName, schema: Any) -> list[Any]:
        found: list[Any] = []
        for subject in self._subjects(name, schema):
            for version in self._client.get_versions(subject, deleted=True):
                other = self._client.get_version(subject, version, deleted=True).schema
                found += self._with_references(other, subject, set())
        return list(filter(_is_avro, found))

    def _subjects(self, name: _SchemaName, schema: Any) -> list[str]:
        """The subjects that hold a schema, with their context; only the topic's if that does."""
        subjects = None
        if isinstance(name.label, int):
            ask = partial(self._client.get_subjects_by_schema_id, deleted=True)
            subjects = _if_told(partial(_by_id, ask, name.label, name.subject))
        if not subjects:
            found = _if_told(lambda: self._client.lookup_schema(name.subject, schema, deleted=True))
            subjects = [found.subject] if found and found.subject else []
        return [each for each in subjects if each == _context(each) + name.subject] or subjects

    def _with_references(
        self, schema: Any, subject: str, seen: set[tuple[str, int]]
    ) -> Iterator[Any]:
        if not schema.schema_str:
            raise ValueError("the answer holds no schema")
        for reference in (schema.references if _is_avro(schema) else None) or ():
            # A reference that names no context is in that of the schema that makes it.
            context = "" if _context(reference.subject) else _context(subject)
            if (version := (context + reference.subject, reference.version)) not in seen:
                seen.add(version)
                found = self._client.get_version(*version, deleted=True)
                yield from self._with_references(found.schema, found.subject or version[0], seen)
        yield schema


def _by_id(ask: Callable[[int, str | None], Answer], schema_id: int, subject: str) -> Answer:
    """Ask under the topic's subject, and then without it, as a producer may use other subjects."""
    try:
        return ask(schema_id, subject)
    except Exception as error:
        if not _is_absence(error):
            raise
    return ask(schema_id, None)


def _if_told(question: Callable[[], Answer]) -> Answer | None:
    """The answer to a question that not every registry takes, or allows to every login."""
    try:
        return question()
    except Exception as error:
        status = getattr(error, "http_status_code", None)
        if not (_is_refusal(status) or status == HTTPStatus.NOT_IMPLEMENTED):
            raise
    return None


def _is_absence(error: Exception) -> bool:
    status, code = getattr(error, "http_status_code", None), getattr(error, "error_code", None)
    return status == 404 and code in _NO_SUCH_SCHEMA


def _is_refusal(status: int | None) -> bool:
    """Whether an HTTP status says that asking again is of no use."""
    return status is not None and 0 < status < 500 and status not in (408, 429)


def _is_avro(schema: Any) -> bool:
    return schema.schema_type in (None, "AVRO")


def _context(subject: str) -> str:
    return found[0] if (found := _CONTEXT.match(subject)) else ""


def _refusing(reason: str) -> PayloadReader:
    return lambda _: Undecodable(reason)
