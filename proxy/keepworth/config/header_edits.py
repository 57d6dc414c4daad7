"""`request_headers` and `response_headers`."""

import re
from typing import Annotated, ClassVar, Self

from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from keepworth.config.fields import HeaderName, NestedError, Section, Several
from keepworth.config.values import text_of
from keepworth.rules.conditionals import CONDITIONS
from keepworth.rules.headers import HOP_BY_HOP, TOKEN

_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")
_LONGEST_VALUE = 16 * 1024
_OF_FRAMING = dict.fromkeys(
    (*HOP_BY_HOP, b"content-length", b"content-range", b"content-encoding"),
    "it describes the connection or the body's framing",
)


def _parse_name(value: object) -> str:
    """As it was spelt."""
    if not isinstance(value, str) or not re.fullmatch(TOKEN.decode(), value):
        raise ValueError(f"{value!r} is not a header name")
    return value


def _parse_value(value: object) -> str:
    """No message shows it, since it may be a secret."""
    if value is None:
        raise ValueError('give a value; write "" for an empty one, or list the name in `remove`')
    text = str(value).lower() if isinstance(value, bool) else text_of(value)
    if _CONTROL.search(text):
        raise ValueError("a header's value cannot have a line break or a control character")
    if len(text) > _LONGEST_VALUE:
        raise ValueError(f"a header's value may have at most {_LONGEST_VALUE} characters")
    return text


_Name = Annotated[str, PlainValidator(_parse_name), WithJsonSchema({"type": "string"})]
_Value = Annotated[
    str, PlainValidator(_parse_value), WithJsonSchema({"type": ["string", "number", "boolean"]})
]


class HeaderEdits(Section):
    # Why each of these can be neither set nor removed.
    _FIXED: ClassVar[dict[bytes, str]] = _OF_FRAMING

    set: dict[_Name, _Value] = Field(default={}, repr=False)
    """Headers to send, each in place of any of that name."""
    remove: Several[HeaderName] = ()
    """Headers not to send."""

    @model_validator(mode="after")
    def _leaves_http_intact(self) -> Self:
        seen = [*self.remove]
        for name in self.set:
            if name.lower() in seen:
                raise NestedError(
                    f"{name} is named twice; `set` replaces it by itself", "set", name
                )
            seen.append(name.lower())
        for name in seen:
            # Removing what is never passed on is harmless, and usual in other proxies' files.
            is_idle = name in self.remove and name.encode() in HOP_BY_HOP
            if (why := self._FIXED.get(name.encode())) and not is_idle:
                where = "remove" if name in self.remove else "set"
                raise NestedError(f"{name} cannot be changed: {why}", where)
        return self


class RequestHeaderEdits(HeaderEdits):
    _FIXED: ClassVar[dict[bytes, str]] = {
        **_OF_FRAMING,
        **dict.fromkeys(
            (*CONDITIONS, b"range", b"if-range", b"if-match", b"if-unmodified-since", b"expect"),
            "the cache and its clients rely on the origin's answer to it",
        ),
        b"host": "use host_header",
        b"via": "it is how a loop is noticed",
    }

    @model_validator(mode="after")
    def _asks_for_no_coding(self) -> Self:
        for name, value in self.set.items():
            if name.lower() == "accept-encoding" and value.lower() not in ("", "identity"):
                message = "clients would get a coding that they do not accept; see `compress`"
                raise NestedError(message, "set", name)
        return self
