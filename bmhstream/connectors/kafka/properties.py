"""Client properties, whose secrets must never reach a message."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bmhstream.errors import InputError

# Stricter than Java, so that a stray piece of a secret is not taken for a name and then quoted.
_SETTING = re.compile(r"([a-z][a-z0-9_]*(?:\.[a-z0-9_]+)+|debug|log_level|acks|retries)\s*=(.*)")
_SECRET_NAME = re.compile(r"password|passphrase|secret|key\.pem|ssl_key|jaas|oauthbearer\.config")
_QUOTED = re.compile(r"""["']([^"']+)["']""")


def read_properties(path: str | os.PathLike[str]) -> dict[str, str]:
    """Read librdkafka properties from lines of `name=value`.

    `#` or `!` starts a comment line, and a backslash at the end of a line continues it. Values
    are otherwise literal.
    """
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text") from None
    properties = {}
    for number, line in _joined_lines(text):
        if not (setting := _SETTING.fullmatch(line)):
            raise InputError(f"{path}, line {number}: expected name=value, as in sasl.username=ann")
        properties[setting[1]] = setting[2].strip()
    return properties


def _joined_lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate(map(str.strip, text.split("\n")), start=1)
    for number, line in lines:
        if line and not line.startswith(("#", "!")):
            while line.endswith("\\"):
                line = line[:-1] + next(lines, (0, ""))[1]
            yield number, line


def without_secrets(message: str, properties: Mapping[str, Any]) -> str:
    """librdkafka quotes values that it refuses, and a broker may echo what it was sent."""
    values = [str(value) for name, value in properties.items() if _SECRET_NAME.search(name)]
    parts = [part for value in values for part in (value, *_QUOTED.findall(value)) if part]
    for secret in sorted(parts, key=len, reverse=True):
        message = message.replace(secret, "***")
    return message
