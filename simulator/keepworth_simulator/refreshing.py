"""Replay with the proxy's own refresh planner."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, repeat
from math import fsum
from random import Random

from keepworth_policies import Store
from keepworth_policies.refresh import RefreshPlanner
from keepworth_simulator.replay import STALE_HIT, STRETCH, Room, replay, without_collection
from keepworth_simulator.trace import CHANGED, PLAIN, RENEWED, UNCACHEABLE, Price, Trace


@dataclass(frozen=True, slots=True)
class Refreshed:
    """For each request: 1 if it hit, and the cost of the refreshes since the request before."""

    hits: bytearray
    refresh_costs: "array[float]"

    def cost_after(self, warm_up: int) -> float:
        return fsum(memoryview(self.refresh_costs)[warm_up:])


@dataclass(slots=True)
class _Copy:
    expires: float
    ttl: float
    cost: float


@without_collection()
def replay_refreshing(
    trace: Trace,
    policy: str,
    room: Room,
    price: Price,
    budget: float,
    advance: Callable[[int], None] | None = None,
) -> Refreshed:
    """Like `replay`. A refresh takes no time, and costs what the object's last fetch cost.

    The planner reckons that a spared client would have paid that cost too. Live, each refresh is
    measured anew and the errors cancel out; here one slow fetch would be repeated for ever. So
    whatever the planner credits itself beyond a replay with no refreshing is withheld from it.
    """
    baseline_hits = replay(trace, policy, room, price)
    planner: RefreshPlanner[int] = RefreshPlanner(budget)
    store: Store[int, _Copy] = Store(
        room.capacity,
        policy,
        random=Random(0),
        history_bytes=room.history_bytes,
        timer=lambda: 0,
        on_evict=lambda key, copy: planner.forget(key),
    )
    hits, refresh_costs = bytearray(len(trace)), array("d", [0.0]) * len(trace)
    unspent = withheld = 0.0
    columns = trace.keys, trace.sizes, trace.costs(price), trace.times, trace.lifetimes()
    for index, key, size, cost, now, ttl, kind in zip(
        count(), *columns, trace.kinds or repeat(PLAIN)
    ):
        while planner.next_check < now:
            refresh_costs[index] += _refresh(planner, store, planner.next_check)

        if kind == UNCACHEABLE or size > room.largest:
            planner.paid(cost)
        else:
            copy = store.request(key, now)
            if copy is not None and kind != CHANGED and now < copy.expires:
                hits[index] = 1
                planner.hit(key, now)
            else:
                hits[index] = is_renewed = copy is not None and kind == RENEWED
                terms = trace.terms_at(index)
                if copy is not None and kind == PLAIN and now < copy.expires + terms.grace:
                    hits[index] = STALE_HIT
                copy, size = _Copy(now + ttl, ttl, cost), size + room.overhead
                until = copy.expires + terms.grace
                is_kept = store.put(key, copy, size, cost, now, until, fetched=not is_renewed)
                if is_kept and terms.may_refresh:
                    planner.fetched(key, now, copy.expires, cost)
                else:
                    planner.forget(key)
                    planner.paid(cost)

        unspent += cost * ((1 + budget) * (baseline_hits[index] != 1) - (hits[index] != 1))
        unspent -= refresh_costs[index]
        excess = max(0.0, planner.unspent + withheld - unspent)
        if excess != withheld:
            planner.refund(withheld - excess)
            withheld = excess
        if advance is not None and (index + 1) % STRETCH == 0:
            advance(STRETCH)
    if advance is not None:
        advance(len(trace) % STRETCH)
    return Refreshed(hits, refresh_costs)


def _refresh(planner: RefreshPlanner[int], store: Store[int, _Copy], now: float) -> float:
    """Makes the refreshes that are due, and returns their cost."""
    spent = 0.0
    for key in planner.due(now):
        copy = store.peek(key)
        assert copy is not None, "the planner is told of every eviction"
        copy.expires = now + copy.ttl
        store.set_expiry(key, copy.expires)
        planner.refreshed(key, now, copy.expires, copy.cost)
        spent += copy.cost
    return spent
