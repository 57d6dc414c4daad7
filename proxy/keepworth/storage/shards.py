"""Tables that hold millions of keys and never pause for long.

A dict copies all its entries at once when it grows, and again and again as keys come and go. With
a million, that holds up every request for tens of milliseconds.
"""

from collections.abc import Hashable, Iterator, MutableMapping
from functools import partial
from itertools import chain, zip_longest
from operator import is_not
from typing import Any, TypeVar, cast

from keepworth_policies import Item, Store

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_LARGE = 2**14
_SHARDS = 127
_GAP: Any = object()


class _Shards(MutableMapping[K, V]):
    __slots__ = ("_length", "_parts")

    def __init__(self, parts: list[dict[K, V]]) -> None:
        self._parts = parts
        self._length = sum(map(len, parts))

    def get(self, key: K, default: Any = None) -> Any:
        return self._parts[hash(key) % _SHARDS].get(key, default)

    def copy(self) -> "_Shards[K, V]":
        return _Shards([part.copy() for part in self._parts])

    def __contains__(self, key: Any) -> bool:
        return key in self._parts[hash(key) % _SHARDS]

    def __getitem__(self, key: K) -> V:
        return self._parts[hash(key) % _SHARDS][key]

    def __setitem__(self, key: K, value: V) -> None:
        part = self._parts[hash(key) % _SHARDS]
        self._length += key not in part
        part[key] = value

    def __delitem__(self, key: K) -> None:
        del self._parts[hash(key) % _SHARDS][key]
        self._length -= 1

    def __iter__(self) -> Iterator[K]:
        """By turns, which is close to the order of insertion, since each part keeps its own."""
        turns = zip_longest(*self._parts, fillvalue=_GAP)
        return filter(partial(is_not, _GAP), chain.from_iterable(turns))

    def __len__(self) -> int:
        return self._length


def split_if_large(table: dict[K, V]) -> dict[K, V]:
    """The table to use from now on. Once split, its keys are only roughly in order."""
    if type(table) is not dict or len(table) < _LARGE:
        return table
    parts: list[dict[K, V]] = [{} for _ in range(_SHARDS)]
    for key, value in table.items():
        parts[hash(key) % _SHARDS][key] = value
    return cast(dict[K, V], _Shards(parts))


class ShardedStore(Store[K, V]):
    """Replay has no use for this: it would pay on every request, and minds no pause."""

    # The shards of `_items`, once it has them, to spare a hit two calls.
    _parts: list[dict[K, Item]] | None = None

    def peek(self, key: K) -> V | None:
        parts = self._parts
        item = (self._items if parts is None else parts[hash(key) % _SHARDS]).get(key)
        return None if item is None else item._value

    def count_hit(self, key: K, now: float) -> None:
        """`request`, for a key that is stored."""
        parts = self._parts
        item = (self._items if parts is None else parts[hash(key) % _SHARDS])[key]
        try:
            self._policy.on_hit(item, now)
        except Exception as error:
            self._abandon_policy(error)

    def swap(self, key: K, value: V, size: int, expires: float) -> bool:
        """Put a value of about the same size in a stored one's place in the policy's order."""
        item = self._items[key]
        if not 0.8 * item.size <= size <= 1.03 * item.size:
            return False
        item._value = value
        self.set_expiry(key, expires)
        return True

    def split_if_large(self) -> None:
        self._items = split_if_large(self._items)
        self._parts = getattr(self._items, "_parts", None)
