"""The types that the schema's keys take, each with its parser and its JSON Schema."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
)
from pydantic_core import core_schema

from keepworth.config import values
from keepworth.config.redis_url import parse_redis_url, rejoin_sentinels
from keepworth.rules.headers import TOKEN
from keepworth_policies import Policy, PolicySpecError, create_policy
from keepworth_policies.registry import split_spec, suggest

T = TypeVar("T")

_MOST_IN_A_GROUP = 256


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


class NestedError(ValueError):
    """An error about something below the key that was being validated."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path = path


@dataclass(frozen=True, slots=True)
class PolicyChoice:
    name: str
    parameters: tuple[tuple[str, object], ...] = ()

    def build(self) -> Policy:
        return create_policy(self.name, **dict(self.parameters))

    def __str__(self) -> str:
        written = ",".join(f"{name}={value}" for name, value in self.parameters)
        return f"{self.name}:{written}" if written else self.name


def _parse_policy(value: object) -> PolicyChoice:
    if isinstance(value, PolicyChoice):
        return value
    parameters = dict(value) if isinstance(value, dict) else {"name": value}
    spec = parameters.pop("name", None)
    if not isinstance(spec, str):
        raise ValueError("name a policy, as in `luv` or `{name: luv, half_life: 30000}`")
    try:
        name, written = split_spec(spec)
        choice = PolicyChoice(name, tuple({**written, **parameters}.items()))
        choice.build()
    except PolicySpecError as error:
        raise NestedError(str(error), error.parameter or "name") from None
    return choice


def _parse_pattern(value: object) -> re.Pattern[bytes]:
    try:
        return re.compile(str(value).encode())
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"not a regular expression: {error}") from None


def _parse_header_name(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(TOKEN, value.strip().encode()):
        raise ValueError(f"{value!r} is not a header name")
    return value.strip().lower()


def _parse_timeout(value: object) -> float:
    seconds = values.parse_duration(value)
    if not seconds:
        raise ValueError("a timeout must be above 0")
    return seconds


def _as_list(value: object) -> object:
    if isinstance(value, str):
        return rejoin_sentinels([each.strip() for each in value.split(",") if each.strip()])
    return [value] if isinstance(value, int) else value


def _one_or_group(value: object, parse: Callable[[object], T]) -> T | values.Group[T]:
    is_listed = isinstance(value, list | tuple)
    # A Unix socket's path may have a comma.
    if isinstance(value, str) and "," in value and not value.startswith("unix:"):
        value = _as_list(value)
    found: list[T] = []
    for index, each in enumerate(value if isinstance(value, list | tuple) else [value]):
        try:
            found.append(parse(each))
        except ValueError as error:
            raise NestedError(str(error), *[index] * is_listed) from None
    if not 0 < len(found) <= _MOST_IN_A_GROUP:
        raise ValueError(f"the list must have from 1 to {_MOST_IN_A_GROUP} items")
    return found[0] if len(found) == 1 else values.Group(found)


def _refuse_repeats(listed: Sequence[object]) -> None:
    for index, each in enumerate(listed):
        if each in listed[:index]:
            raise ValueError(f"{each} is listed twice")


def _parse_listen(value: object) -> values.Address | values.Group[values.Address]:
    found = _one_or_group(value, values.parse_address)
    _refuse_repeats([each for each in values.each_of(found) if each.port or each.path])
    return found


def _parse_origins(value: object) -> values.Origin | values.Group[values.Origin]:
    found = _one_or_group(value, values.parse_origin)
    _refuse_repeats(listed := values.each_of(found))
    if len({each.secure for each in listed}) > 1:
        raise ValueError("the origins of one list are all http or all https")
    return found


def _as_specs(value: object) -> object:
    # A comma also separates one policy's parameters.
    if isinstance(value, str):
        return [] if is_off(value) else re.split(r",(?![^,:]*=)", value)
    return value


def is_off(value: object) -> bool:
    return str(value).strip().lower() in ("off", "false", "no", "none")


def is_on(value: object) -> bool:
    return str(value).strip().lower() in ("on", "true", "yes", "1")


def switch(value: object) -> object:
    """For a section that `true` turns on with its defaults."""
    return {} if is_on(value) else None if is_off(value) or value == "0" else value


def one_of(*choices: str) -> BeforeValidator:
    """Accept any letter case, and suggest the nearest choice."""

    def choose(value: object) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise ValueError(f"unknown value {value!r}; {suggest(word, choices)}")
        return word

    return BeforeValidator(choose)


def _written_as(*kinds: str) -> WithJsonSchema:
    return WithJsonSchema({"type": kinds[0] if len(kinds) == 1 else list(kinds)})


def _list_or_text(schema: Any, describe: Callable[[Any], Any]) -> dict[str, Any]:
    return {"anyOf": [describe(schema), {"type": "string"}]}


def _or_off(parse: Callable[[object], T]) -> Callable[[Any], T | None]:
    return lambda value: None if is_off(value) else parse(value)


_AS_TEXT = PlainSerializer(str)
_TEXT = _written_as("string")
_TEXT_OR_NUMBER = _written_as("string", "number")

Size = Annotated[int, PlainValidator(values.parse_size), _TEXT_OR_NUMBER]
Duration = Annotated[float, PlainValidator(values.parse_duration), _TEXT_OR_NUMBER]
Timeout = Annotated[float, PlainValidator(_parse_timeout), _TEXT_OR_NUMBER]
Weight = Annotated[float, PlainValidator(values.parse_weight), _TEXT_OR_NUMBER]
Count = Annotated[int, Field(ge=1)]
Listen = Annotated[
    values.Address | values.Group[values.Address],
    GetPydanticSchema(lambda *_: core_schema.no_info_plain_validator_function(_parse_listen)),
    _written_as("string", "number", "array"),
    _AS_TEXT,
]
ListenOrOff = Annotated[
    values.Address | None,
    PlainValidator(_or_off(values.parse_address)),
    _written_as("string", "number", "boolean"),
    _AS_TEXT,
]
OriginUrls = Annotated[
    values.Origin | values.Group[values.Origin],
    GetPydanticSchema(lambda *_: core_schema.no_info_plain_validator_function(_parse_origins)),
    _written_as("string", "array"),
    _AS_TEXT,
]
Network = Annotated[values.Network, PlainValidator(values.parse_network), _TEXT, _AS_TEXT]
Domain = Annotated[str, PlainValidator(values.parse_domain), _TEXT]
ParentUrl = Annotated[values.Parent, PlainValidator(values.parse_parent), _TEXT, _AS_TEXT]
RedisUrl = Annotated[str, PlainValidator(parse_redis_url), _TEXT]
Workers = Annotated[int | Literal["auto"], PlainValidator(values.parse_workers), _TEXT_OR_NUMBER]
Port = Annotated[int, Field(ge=1, le=65535)]
Pattern = Annotated[re.Pattern[bytes], PlainValidator(_parse_pattern), _TEXT]
HeaderName = Annotated[str, PlainValidator(_parse_header_name), _TEXT]
PolicySpec = Annotated[
    PolicyChoice, PlainValidator(_parse_policy), _written_as("string", "object"), _AS_TEXT
]
Several = Annotated[
    tuple[T, ...], BeforeValidator(_as_list), GetPydanticSchema(None, _list_or_text)
]
PolicySpecs = Annotated[
    tuple[PolicySpec, ...],
    Field(max_length=8),
    BeforeValidator(_as_specs, json_schema_input_type=tuple[PolicySpec, ...] | str | bool),
]
