"""The stored responses that have saved most, found without looking through them all."""

from keepworth.cache.entry import Entry
from keepworth_policies import Store

_KEPT, _MOST = 32, 128
# Leaders get evicted and purged, so the bar is set again after it has stopped this many.
_MOST_TURNED_AWAY = 1024


class Leaders:
    """An entry is offered each time that its hits double."""

    def __init__(self, store: Store[bytes, Entry]) -> None:
        self._store = store
        self._keys: set[bytes] = set()
        self._bar = 0.0
        self._turned_away = 0

    def offer(self, entry: Entry) -> None:
        if _saved(entry) > self._bar or not self._bar:
            self._keys.add(entry.key)
        else:
            self._turned_away += 1
        if len(self._keys) > _MOST or self._turned_away > _MOST_TURNED_AWAY:
            kept = self.best(_KEPT)
            self._keys, self._turned_away = {each.key for each in kept}, 0
            self._bar = _saved(kept[-1]) if len(kept) == _KEPT else 0.0

    def best(self, count: int) -> list[Entry]:
        entries = [entry for key in list(self._keys) if (entry := self._store.peek(key))]
        if len(entries) < _KEPT:
            self._bar = 0.0
        return sorted(entries, key=_saved, reverse=True)[:count]


def _saved(entry: Entry) -> float:
    return entry.hits * entry.cost
