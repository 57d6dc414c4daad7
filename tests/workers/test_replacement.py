"""A worker that takes another's place."""

import os
import signal

from tests.downstream.test_listeners import files, issue
from tests.support.proxy import until


async def test_it_listens_as_the_others_do_whatever_was_reloaded(start_proxy, origin, tmp_path):
    trusting = issue(tmp_path)
    proxy = await start_proxy(workers=2, tls=files(tmp_path))
    await proxy.reload(tls=None)
    runner = proxy.service.runner
    os.kill(runner._slots[0].process.pid, signal.SIGKILL)
    await until(lambda: runner._restarts)
    for _ in range(16):
        client = await proxy.begin(ssl=trusting)
        assert (await client.read()).status == 200
        client.close()
