"""Env and TOML files, read the way people really save them."""

import codecs
import io
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from dotenv.parser import parse_stream
from pydantic import BaseModel, ValidationError

MAX_FILE_BYTES = 1 << 20
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How shells, PowerShell and YAML start an assignment. Ignoring one would fall back to a default.
_DIALECTS = re.compile(
    r"^[^\S\n]*(?:(?:export|set|declare -x)[ \t]+|\$env:)?(\w+)[^\S\n]*(?:=|:[ \t])", re.M | re.I
)
_QUOTED_SET = re.compile(r'^[^\S\n]*set[ \t]+"(\w+)=(.*)"[^\S\n]*$', re.M | re.I)  # cmd.exe
# A line that means to set one of ours. The vendor's file has others, which are not our concern.
_MEANT_FOR_US = re.compile(
    r"""(?:(?!rem\s)[a-z]+\s+(?:-\w+\s+)?|-\s*)?["'$]?"""
    r"((?:PAY|MER|MERCHANT|SIGNER|EVM|TVM)_[A-Z0-9_]+)",
    re.I,
)
_SPREAD_MAP = re.compile(r"^\w+=[ \t]*\{[^{}=]*\}", re.M)
_ASSIGNMENT = re.compile(r"(\w+)=\s*(.*?);?(?:\s+#[^'\"]*)?", re.DOTALL)
_SWALLOWED = re.compile(r"\n[A-Z0-9]+_\w+=")
# Zero-width characters, which come along when a value is copied from a web page.
_INVISIBLE = dict.fromkeys((0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF))

Model = TypeVar("Model", bound=BaseModel)


class ConfigError(Exception):
    """A setting is missing or malformed. The message is one line and holds no secret."""


def read_text(path: Path) -> str:
    """Decode a settings file. Bytes of a legacy code page become `UNDECODABLE`."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise ConfigError(f"{path} is larger than the limit of 1 MiB")
    return decode(raw)


def decode(raw: bytes) -> str:
    text = raw.decode(_encoding(raw), errors="replace")
    # Joining two files leaves a mark in the middle, and DOS editors end a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")


@contextmanager
def open_text(path: Path) -> Iterator[Iterator[str]]:
    """The lines of a file of any size, decoded as `read_text` would."""
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.peek(4))
            with io.TextIOWrapper(file, encoding, errors="replace") as text:
                yield _lines(text, path)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None


def _lines(text: io.TextIOBase, path: Path) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(MAX_FILE_BYTES + 1), ""), 1):
        if len(line) > MAX_FILE_BYTES:
            raise ConfigError(f"{path}: line {number} is over {MAX_FILE_BYTES:,} characters long")
        yield line.replace("\ufeff", "").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if raw[:1] == b"\0" else "utf-8"


def read_toml(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(read_text(path).replace("\N{NO-BREAK SPACE}", " "))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply") from None
    _refuse_undecodable(document, f"{path}: ")
    return document


def read_env(env_file: Path | None = None) -> dict[str, str]:
    """The environment laid over `env_file`, or over `.env` if there is one.

    An empty value counts as unset. Nothing is expanded, so `$` in a secret stays `$`.
    """
    default = Path(".env")
    path = env_file or (default if default.is_file() else None)
    from_file = read_env_file(path) if path else {}
    from_environment = {name: _unquote(value) for name, value in os.environ.items()}
    return {
        name: value
        for source in (from_file, from_environment)
        for name, value in source.items()
        if value
    }


def read_env_file(path: Path) -> dict[str, str]:
    text = _QUOTED_SET.sub(_single_quoted, read_text(path))
    text = _DIALECTS.sub(lambda start: f"{start[1].upper()}=", text)
    text = _SPREAD_MAP.sub(lambda found: found[0].replace("\n", " "), text)
    values = {}
    for binding in parse_stream(io.StringIO(text)):
        line = binding.original.string.strip()
        if binding.key and re.fullmatch(r"\w+", binding.key):
            name, value = binding.key, binding.value or ""
        elif binding.error and (match := _ASSIGNMENT.fullmatch(line)):
            # Such as a JSON map inside double quotes, which Docker accepts and dotenv does not.
            name, value = match[1], match[2]
            if value.startswith(("'", '"')) and value[-1] != value[0]:
                raise ConfigError(f"{path}: the quotes around the value of {name} do not match")
        elif meant := _MEANT_FOR_US.match(line):
            raise ConfigError(f"{path}: the line with {meant[1]} must read {meant[1]}=value")
        else:
            continue
        if _SWALLOWED.search(value):
            raise ConfigError(f"{path}: the quote that opens the value of {name} is not closed")
        values[name] = _unquote(value)
    return values


def _single_quoted(assignment: re.Match[str]) -> str:
    value = assignment[2].replace("\\", "\\\\").replace("'", "\\'")
    return f"{assignment[1]}='{value}'"


def _unquote(value: str) -> str:
    """Drop stray spaces, and the quotes that Docker's `--env-file` keeps."""
    value = value.translate(_INVISIBLE).strip()
    if len(value) >= 2 and value[0] + value[-1] in ('""', "''", "\u201c\u201d", "\u2018\u2019"):
        return value[1:-1].strip()
    return value


def validate(model: type[Model], values: Mapping[str, Any], source: str = "") -> Model:
    """Build `model`, or raise a `ConfigError` that names each bad setting but never its value."""
    prefix = f"{source}: " if source else ""
    names = {field.alias or name for name, field in model.model_fields.items()}
    _refuse_undecodable({name: values[name] for name in names & values.keys()}, prefix)
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = "; ".join(map(_describe, error.errors(include_input=False)))
        raise ConfigError(prefix + problems) from None


def _describe(problem: Mapping[str, Any]) -> str:
    name = ".".join(map(str, problem["loc"]))
    if problem["type"] == "missing":
        return f"{name} is not set"
    if problem["type"] == "extra_forbidden":
        return f"{name} is not a known setting"
    message: str = problem["msg"].removeprefix("Value error, ")
    return f"{name}: {message}" if name else message


def _refuse_undecodable(value: object, prefix: str, name: str = "") -> None:
    if isinstance(value, dict):
        for key, item in value.items():
            _refuse_undecodable(item, prefix, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for item in value:
            _refuse_undecodable(item, prefix, name)
    elif isinstance(value, str) and UNDECODABLE in value:
        raise ConfigError(f"{prefix}{name} holds bytes that are not UTF-8; save the file as UTF-8")
