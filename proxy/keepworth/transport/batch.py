"""Answers all that arrived in one turn of the loop, and only then sends the answers.

Each system call empties the processor's caches, so this is much cheaper than alternating.
"""

import logging
from time import perf_counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from keepworth.transport.frontend import Frontend

log = logging.getLogger("keepworth")

# Up to this size, joining a body to its head is cheaper than sending two pieces.
SMALL_BODY = 16 * 1024


def take_turns(frontend: "Frontend") -> None:
    connections, context = dict.fromkeys(frontend.batch), frontend.engine.context
    frontend.batch.clear()
    began, now, hits = perf_counter(), context.clock(), []
    idle = frontend.config.timeouts.idle
    for each in connections:
        try:
            if (entry := each.take_turn(now)) is not None:
                hits.append(entry)
                each.set_deadline(idle)
        except Exception:
            log.exception("a request failed")
            each.reset()
    if hits:
        context.accounting.served_whole_hits(hits, perf_counter() - began)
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
