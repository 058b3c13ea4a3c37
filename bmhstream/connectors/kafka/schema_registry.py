"""Finds, in a schema registry, how to read each message."""

import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any
from urllib.parse import unquote

from confluent_kafka import Message

from bmhstream.connectors.kafka.errors import BrokerError, UnreachableError
from bmhstream.connectors.kafka.patience import Patience
from bmhstream.connectors.kafka.properties import registry_settings, without_secrets
from bmhstream.errors import MissingExtraError, ParameterError
from bmhstream.events.decoded_records import Undecodable
from bmhstream.events.input_options import Fields
from bmhstream.readers.json.json_lines import decoded_json

Reader = Callable[[bytes], Any]

# A schema is named by a zero byte and an id of four bytes, or by a one and a GUID. The name comes
# before the payload, or in a header.
_BY_ID, _BY_GUID = (b"\0", 5), (b"\1", 17)
_NO_ID = bytes(5)
_URL = re.compile(r"(https?://)(?:(.*)@)?((?:[\w.-]+|\[[\w:]+\])(?::\d+)?(?:/[^\s@]*)?)")
_NEXT_URL = re.compile(r",\s*(?=https?://)")
_NO_SUCH_SCHEMA = (40401, 40402, 40403)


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


def registry_at(
    urls: str | None, properties: Mapping[str, Any], fields: Fields, patience: Patience
) -> "Registry | None":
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
    return Registry(settings, fields, patience)


class Registry:
    def __init__(self, settings: dict[str, Any], fields: Fields, patience: Patience) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient

            from bmhstream.connectors.kafka.avro_records import avro_reader
        except ImportError as error:
            raise MissingExtraError.naming(error.name or "fastavro", "kafka") from None
        self._settings, self._patience = settings, patience
        self._avro_reader = partial(avro_reader, fields=fields)
        self._readers: dict[bytes, Reader] = {}
        waits = {"timeout": patience.timeout, "max.retries": 0}
        self._new_client = partial(SchemaRegistryClient, settings | waits)
        try:
            self._client = self._new_client()
            return
        except (TypeError, ValueError, OSError) as error:
            cause = without_secrets(str(error), settings)
        raise BrokerError(f"the schema registry's client refuses its properties: {cause}")

    def unframed(
        self, messages: Sequence[Message], data: Sequence[bytes], part: str, plain: Reader
    ) -> tuple[list[Reader], list[bytes]]:
        """The reader and the payload of each key or value. `plain` reads what has no schema."""
        names, payloads = named_in_headers(messages, part), list(data)
        for index, each in enumerate(data):
            if not names[index] and is_framed(each):
                names[index], payloads[index] = each[:5], each[5:]
        readers = {name: self._reader(name) if name else plain for name in set(names)}
        return [readers[name] for name in names], payloads

    def _reader(self, name: bytes) -> Reader:
        if name not in self._readers:
            if (name[:1], len(name)) not in (_BY_ID, _BY_GUID):
                return _refusing("the header that names its schema is damaged")
            label = int.from_bytes(name) if name[0] == 0 else str(uuid.UUID(bytes=name[1:]))
            schemas = self._patience.answer(partial(self._fetched, label))
            if not schemas:  # not remembered, since the schema may yet be imported
                return _refusing(f"the registry at {self._settings['url']} has no schema {label}")
            self._readers[name] = self._new_reader(label, schemas)
        return self._readers[name]

    def _new_reader(self, label: int | str, schemas: list[Any]) -> Reader:
        kind = schemas[-1].schema_type or "AVRO"
        if kind == "JSON":
            return decoded_json
        if kind != "AVRO":
            return _refusing(
                f"schema {label} is {kind.title()}, which is not supported; "
                "Avro and JSON Schema are"
            )
        try:
            return self._avro_reader([schema.schema_str for schema in schemas])
        except ValueError as error:
            return _refusing(f"the Avro schema {label} cannot be used: {error}")

    def _fetched(self, label: int | str) -> list[Any]:
        """The schema after all that it refers to, or nothing if the registry says it has none."""
        client, registry = self._client, f"the schema registry at {self._settings['url']}"
        try:
            by_id = isinstance(label, int)
            schema = (
                client.get_schema(int(label)) if by_id else client.get_schema_by_guid(str(label))
            )
            return list(self._with_references(schema, set()))
        except Exception as error:  # the client lets through those of whatever library it uses
            status = getattr(error, "http_status_code", None)
            if status == 404 and getattr(error, "error_code", None) in _NO_SUCH_SCHEMA:
                return []
            self._client = self._new_client()  # the old one may have cached a garbled answer
            # A server's own words may repeat the login, so only the HTTP library's are quoted.
            if type(error).__module__.startswith("http") and str(error):
                cause = without_secrets(str(error), self._settings)
            else:
                cause = f"HTTP status {status}" if status else type(error).__name__
        if status in (401, 403):
            raise BrokerError(f"{registry} refused the login, or the right to read ({cause})")
        if status and status < 500 and status not in (408, 429):
            raise BrokerError(f"{registry} does not answer as a registry does ({cause})")
        raise UnreachableError(f"cannot reach {registry} ({cause})")

    def _with_references(self, schema: Any, seen: set[tuple[str, int]]) -> Iterator[Any]:
        if not schema.schema_str:
            raise ValueError("the answer holds no schema")
        references = schema.references if schema.schema_type in (None, "AVRO") else None
        for reference in references or ():
            if (version := (reference.subject, reference.version)) not in seen:
                seen.add(version)
                found = self._client.get_version(*version, deleted=True)
                yield from self._with_references(found.schema, seen)
        yield schema


def _refusing(reason: str) -> Reader:
    return lambda _: Undecodable(reason)
