"""Whether one backend should get requests. It is pure: the time is passed in."""

from math import inf

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 16.0
FAILURES_TO_TRIP = 3
# One that is back has this share of its traffic at first, and all of it after this long.
_FIRST_SHARE, _SLOW_START_SECONDS = 0.1, 10.0
_STEADY_SECONDS = 1.0


class Breaker:
    """Failed requests trip it, and a trial request that succeeds resets it. A failing health
    check keeps the backend out whatever requests do."""

    def __init__(self) -> None:
        self.is_up = True
        # In a row.
        self.failures = 0
        self.is_on_trial = False
        self._failing_checks: set[object] = set()
        self._tripped_at: float | None = None
        self._back_at = -inf
        self._pause = self._trial_at = self._credit = 0.0

    def succeeded(self, began: float, now: float) -> None:
        """The answer to a request from before it tripped is no news."""
        if self._tripped_at is None or began >= self._tripped_at:
            self.failures, self._tripped_at = 0, None
            self._update(now)

    def trip(self, began: float, now: float, is_cheap_to_try: bool) -> None:
        if self._tripped_at is not None and began < self._trial_at:
            return
        is_relapse = self._tripped_at is not None or now < self._back_at + _SLOW_START_SECONDS
        longer = min(2 * self._pause, _LONGEST_PAUSE) if is_relapse and not is_cheap_to_try else 0
        self._pause = max(longer, _FIRST_PAUSE)
        self._trial_at = now + self._pause
        self._tripped_at = now if self._tripped_at is None else self._tripped_at
        self._update(now)

    def checked(self, check: object, is_well: bool, now: float) -> None:
        (self._failing_checks.discard if is_well else self._failing_checks.add)(check)
        if is_well and self._tripped_at is not None and now >= self._trial_at:
            self.failures, self._tripped_at = 0, None
        self._update(now)

    def keep_checks(self, checks: set[object], now: float) -> None:
        self._failing_checks &= checks
        self._update(now)

    def wants_trial(self, now: float, may_repeat: bool) -> bool:
        """A request that could not be sent again is risked only if no other has come."""
        due = self._trial_at if may_repeat else self._trial_at + self._pause
        return now >= due and not (self.is_up or self.is_on_trial or self._failing_checks)

    def admits(self, now: float, among: int) -> bool:
        """During the slow start, only for a part of its share of the calls: one in `among`."""
        if now >= self._back_at + _SLOW_START_SECONDS:
            return True
        self._credit += max(_FIRST_SHARE, (now - self._back_at) / _SLOW_START_SECONDS) / among
        is_due = self._credit >= 1
        self._credit -= is_due
        return is_due

    def crashed_under(self, began: float) -> bool:
        """Whether it had been well, and went down while a request that began then was there."""
        tripped = self._tripped_at
        return tripped is not None and began <= tripped >= self._back_at + _STEADY_SECONDS

    def _update(self, now: float) -> None:
        is_up = self._tripped_at is None and not self._failing_checks
        if is_up and not self.is_up:
            self._back_at = now
        self.is_up = is_up
