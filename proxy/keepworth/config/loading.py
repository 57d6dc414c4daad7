"""Merges flags over variables over the file, and says where each problem was written."""

import gc
import os
import re
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from keepworth.config.costs import Cost, Refresh
from keepworth.config.document import ConfigError, Document, KeyPath
from keepworth.config.fields import Listen, ListenOrOff, NestedError, Section, is_on
from keepworth.config.schema import Admin, Config
from keepworth.config.values import Address, each_of
from keepworth_policies.registry import suggest

S = TypeVar("S", bound=Section)

_MOST_PROBLEMS = 20
# Each is a flag, and a variable once upper-cased and prefixed.
_SHORT_NAMES: dict[str, KeyPath] = {
    "origin": ("origin",),
    "listen": ("listen",),
    "forward": ("forward",),
    "workers": ("workers",),
    "access_log": ("access_log",),
    "admin": ("admin", "listen"),
    "token": ("admin", "token"),
    "memory": ("cache", "memory"),
    "policy": ("cache", "policy"),
    "cost": ("cache", "cost"),
}
# An image sets these. They replace the built-in defaults, and so yield to the file.
_DEFAULT_VARIABLES: dict[str, KeyPath] = {
    "KEEPWORTH_DEFAULT_LISTEN": ("listen",),
    "KEEPWORTH_DEFAULT_ADMIN": ("admin", "listen"),
}
_SECRET_KEYS = {
    ("admin", "token"),
    ("forward", "users"),
    ("forward", "parent"),
    ("cluster", "redis"),
}
_SECRET_NAME = re.compile(r"token|secret|passw|credential|(?:\b|_)(?:pass|key)\b", re.IGNORECASE)
_EXPECTED = {
    "model_type": "a mapping of keys",
    "dict_type": "a mapping",
    "tuple_type": "a list",
    "string_type": "one value",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "string_too_short": "a value that is not empty",
}


class _AdminOnly(Section):
    admin: Admin = Admin()


class _AdminListener(Section):
    listen: ListenOrOff = Admin().listen


class _Listeners(Section):
    listen: Listen = Config.model_fields["listen"].default
    admin: _AdminListener = _AdminListener()


@contextmanager
def _without_collection() -> Iterator[None]:
    """Looking for cycles among a large file's nodes would take most of the time, and find none."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@dataclass(frozen=True)
class Sources:
    """Where the configuration comes from; loaded again on each reload."""

    path: Path | None = None
    flags: Mapping[str, str] = field(default_factory=dict)
    environment: Mapping[str, str] = field(default_factory=lambda: os.environ)

    def load(self) -> Config:
        return self._load(Config)

    def load_admin(self) -> Admin:
        """The admin section alone, whatever the state of the rest."""
        return self._load(_AdminOnly, ("admin",)).admin

    def load_listeners(self) -> tuple[Address, Address | None]:
        """The first of `listen`, and `admin.listen`, whatever the state of the rest."""
        found = self._load(_Listeners, ("listen",), ("admin", "listen"))
        return each_of(found.listen)[0], found.admin.listen

    @_without_collection()
    def _load(self, model: type[S], *only: KeyPath) -> S:
        document = None if self.path is None else Document(self.path, self.environment)
        data = {} if document is None else document.data
        overridden: dict[KeyPath, str] = {}
        for key, value, source in self._overrides():
            # Switching a section on leaves its keys as they are.
            if not (is_on(value) and isinstance(data.get(str(key[0])), dict) and len(key) == 1):
                _assign(data, key, value)
                overridden[key] = source
        for variable, key in _DEFAULT_VARIABLES.items():
            if self.environment.get(variable) and not _is_set(data, key):
                _assign(data, key, self.environment[variable])
                overridden[key] = variable

        def override_of(key: KeyPath) -> str | None:
            return overridden.get(key[:1]) or overridden.get(key[:2]) or overridden.get(key[:3])

        def describe(key: KeyPath, message: str) -> str:
            if source := override_of(key):
                return f"{source}: {message}"
            if document and document.is_empty and not key:
                message = f"the file is empty of settings, so {message}"
            parts = (document and document.place(key), _dotted(key), message)
            return ": ".join(part for part in parts if part)

        unset = [
            (key, _unset_message(key, name))
            for key, name in (document.unset_variables if document else {}).items()
            if not override_of(key) and any(key[: len(each)] == each for each in only or [()])
        ]
        problems, count = unset[:_MOST_PROBLEMS], len(unset)
        if not unset:
            try:
                return model.model_validate(_part_of(data, only))
            except ValidationError as error:
                # Explaining is slow, and a large file may repeat one mistake on every route.
                problems = [explain(each) for each in error.errors()[:_MOST_PROBLEMS]]
                count = error.error_count()
        lines = [describe(*each) for each in problems]
        if count > _MOST_PROBLEMS:
            lines.append(f"and {count - _MOST_PROBLEMS} more")
        raise ConfigError("\n".join(lines))

    def _overrides(self) -> Iterator[tuple[KeyPath, str, str]]:
        long_names = {"_".join(map(str, key)): key for key in _settings(Config)}
        for name, key in (long_names | _SHORT_NAMES).items():
            variable = f"KEEPWORTH_{name.upper()}"
            if self.environment.get(variable):
                yield key, self.environment[variable], variable
        for name, value in self.flags.items():
            yield _SHORT_NAMES[name], value, f"--{name.replace('_', '-')}"


def validate(model: type[S], data: Mapping[str, Any]) -> S:
    """Settings that were given in code, and so have no file or line."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = ((_dotted(key), message) for key, message in map(explain, error.errors()))
        raise ConfigError("\n".join(": ".join(filter(None, each)) for each in problems)) from None


def explain(error: ErrorDetails) -> tuple[KeyPath, str]:
    key = tuple(part for part in error["loc"] if part != "[key]")
    cause = error.get("ctx", {}).get("error")
    if error["type"] == "extra_forbidden":
        return key, f"unknown key; {_suggest_key(key)}"
    if isinstance(cause, NestedError):
        is_written = isinstance(error["input"], dict | list)
        return (*key, *cause.path) if is_written else key, str(cause)
    if cause is not None:
        return key, str(cause)
    if error["type"] in _EXPECTED:
        return key, f"expected {_EXPECTED[error['type']]}"
    return key, error["msg"].replace("Input should be", "must be").replace("Field r", "r")


def _unset_message(key: KeyPath, variable: str) -> str:
    message = f"the variable {variable} is not set; set it"
    # Whoever copied the hint would have "default" for a password.
    if key[:2] in _SECRET_KEYS or "request_headers" in key or _SECRET_NAME.search(variable):
        return message
    return f"{message} or write ${{{variable}:-default}}"


def _suggest_key(key: KeyPath) -> str:
    section: type[Section] = Config
    for part in key[:-1]:
        if isinstance(part, str):
            section = _section_in(section.model_fields[part].annotation) or section
    name = str(key[-1])
    homes = [each for each in _settings(Config, into_lists=True) if each[-1] == name]
    if homes:
        return f"did you mean {_dotted(homes[0])!r}?"
    return suggest(name, section.model_fields)


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)


def _settings(section: type[Section], into_lists: bool = False) -> Iterator[KeyPath]:
    for name, each in section.model_fields.items():
        inner = _section_in(each.annotation)
        if inner is None or inner in (Cost, Refresh):
            yield (name,)
        elif into_lists or typing.get_origin(each.annotation) is not tuple:
            yield from ((name, *key) for key in _settings(inner, into_lists))


def _is_set(data: Any, key: KeyPath) -> bool:
    """A malformed section counts as set, so that validation reports it."""
    for part in key:
        if not isinstance(data, dict):
            return not is_on(data)
        if part not in data:
            return False
        data = data[part]
    return True


def _part_of(data: Any, keys: Sequence[KeyPath]) -> Any:
    """What lies at or below these keys, or everything if there are none."""
    if not keys or () in keys or not isinstance(data, dict):
        return data
    return {
        name: _part_of(value, below)
        for name, value in data.items()
        if (below := [key[1:] for key in keys if key[0] == name])
    }


def _assign(data: dict[Any, Any], key: KeyPath, value: str) -> None:
    for part in key[:-1]:
        if is_on(data.get(part, True)):
            data[part] = {}
        data = data[part]
        if not isinstance(data, dict):
            return  # Validation reports the malformed section.
    data[key[-1]] = value


def _dotted(key: KeyPath) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
    text = "".join(parts).removeprefix(".")
    return text if text.isprintable() else repr(text)
