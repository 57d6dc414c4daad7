"""Answers all that arrived in one turn of the loop, and only then sends the answers.

Each system call empties the processor's caches, so this is much cheaper than alternating.
"""

import logging
from time import perf_counter
from typing import TYPE_CHECKING

from keepworth.cache.context import Context

if TYPE_CHECKING:
    from keepworth.transport.connection import Connection

log = logging.getLogger("keepworth")

# Up to this size, joining a body to its head is cheaper than sending two pieces.
SMALL_BODY = 16 * 1024


def take_turns(batch: list["Connection"], context: Context) -> None:
    connections = dict.fromkeys(batch)
    batch.clear()
    began, now, plain_hits = perf_counter(), context.clock(), 0
    for each in connections:
        try:
            plain_hits += each.take_turn(now)
        except Exception:
            log.exception("a request failed")
            each.reset()
    context.accounting.request_durations.observe(perf_counter() - began, plain_hits)
    for each in connections:
        pieces, each.held = each.held, ()
        if not pieces or each.transport.is_closing():
            continue
        try:
            if len(pieces[-1]) <= SMALL_BODY:
                each.transport.write(b"".join(pieces))
            else:
                each.transport.writelines(pieces)
        except Exception:
            # The others in the batch would otherwise never get their answers.
            log.exception("a response failed")
            each.reset()
