"""What every connection needs: backpressure both ways, and a deadline that is cheap to move."""

import asyncio
import socket
import struct
from collections import deque
from contextlib import suppress
from math import inf
from ssl import SSLContext
from typing import cast

_INBOX_BYTES, _UNSENT_BYTES = 64 * 1024, 128 * 1024


class Channel(asyncio.Protocol):
    """Once `raw` is set, the connection is a tunnel, and what arrives goes there unread."""

    # Past 30 attributes, Python would give each connection a dictionary of its own.
    __slots__ = (
        *("transport", "loop", "send_timeout", "deferred", "is_lost", "is_congested", "raw"),
        *("_is_paused", "_drained", "deadline", "_timer", "timer_due", "_stall_timer"),
    )  # fmt: skip

    transport: asyncio.Transport

    def __init__(self, send_timeout: float, loop: asyncio.AbstractEventLoop | None = None) -> None:
        self.loop = loop or asyncio.get_running_loop()
        self.send_timeout = send_timeout
        self.deferred = b""
        self.is_lost = False
        self.is_congested = False
        self.raw: Inbox | None = None
        self._is_paused = False
        self._drained: asyncio.Future[None] | None = None
        self.deadline = inf
        self._timer: asyncio.TimerHandle | None = None
        self.timer_due = inf
        self._stall_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast("asyncio.Transport", transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost = True
        for timer in (self._timer, self._stall_timer):
            if timer is not None:
                timer.cancel()
        self._timer = self._stall_timer = None
        self._wake_writer()
        if self.raw is not None:
            self.raw.end(exc)

    def data_received(self, data: bytes) -> None:
        if self.raw is not None:
            self.raw.put(data)

    def eof_received(self) -> bool:
        if self.raw is not None:
            self.raw.end()
        # TLS cannot be half closed.
        return self.transport.can_write_eof()

    def pause_writing(self) -> None:
        self.is_congested = True
        self._watch_for_stall()

    def resume_writing(self) -> None:
        self.is_congested = False
        if self._stall_timer is not None and not self.transport.is_closing():
            self._stall_timer.cancel()
            self._stall_timer = None
        self._wake_writer()

    def write(self, data: bytes) -> None:
        if self.deferred:
            data, self.deferred = self.deferred + data, b""
        if not self.transport.is_closing():
            self.transport.write(data)

    async def drain(self) -> None:
        if self.is_congested and not self.is_lost:
            self._drained = self.loop.create_future()
            await self._drained
        if self.transport.is_closing():
            raise ConnectionResetError("the connection is closed")

    def set_paused(self, is_paused: bool) -> None:
        if is_paused != self._is_paused and not self.transport.is_closing():
            self._is_paused = is_paused
            if is_paused:
                self.transport.pause_reading()
            else:
                self.transport.resume_reading()

    def keep_little_unsent(self) -> None:
        """For a body that the peer may well abandon: the kernel would take megabytes in advance."""
        sock = self.transport.get_extra_info("socket")
        if sock is not None and hasattr(socket, "TCP_NOTSENT_LOWAT"):
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)

    async def accept_tls(self, context: SSLContext, timeout: float) -> None:
        """Raises OSError if the handshake fails."""
        transport = await self.loop.start_tls(
            self.transport, self, context, server_side=True, ssl_handshake_timeout=timeout
        )
        if transport is None:
            raise ConnectionResetError
        self.transport, self._is_paused = transport, False

    def close(self) -> None:
        """Close once what has been written is sent, or the peer has stopped taking it."""
        if self.deferred:
            self.write(b"")
        if not self.transport.is_closing():
            if self.transport.get_write_buffer_size():
                self._watch_for_stall()
            self.transport.close()

    def reset(self) -> None:
        """Cut the connection in a way that the peer cannot take for the end of a body."""
        sock = self.transport.get_extra_info("socket")
        if sock is not None and not self.transport.is_closing():
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.transport.abort()

    def set_deadline(self, seconds: float) -> None:
        """Call `on_deadline` after this long. Putting it off, the usual case, sets no timer."""
        self.deadline = self.loop.time() + seconds
        if self.deadline < self.timer_due and not self.is_lost:
            if self._timer is not None:
                self._timer.cancel()
            self.timer_due = self.deadline
            self._timer = self.loop.call_later(seconds, self._check_deadline)

    def start_timer(self) -> None:
        """For a `deadline` that was assigned, and not set."""
        if self.deadline < self.timer_due and not self.is_lost:
            self.set_deadline(self.deadline - self.loop.time())

    def clear_deadline(self) -> None:
        self.deadline = inf

    def on_deadline(self) -> None:
        self.transport.abort()

    def _check_deadline(self) -> None:
        self._timer, self.timer_due = None, inf
        remaining = self.deadline - self.loop.time()
        if remaining > 0.001:
            self.set_deadline(remaining)
        else:
            self.deadline = inf
            self.on_deadline()

    def _watch_for_stall(self) -> None:
        if self._stall_timer is None and not self.is_lost:
            unsent = self.transport.get_write_buffer_size()
            self._stall_timer = self.loop.call_later(self.send_timeout, self._check_stall, unsent)

    def _check_stall(self, unsent_before: int) -> None:
        self._stall_timer = None
        if self.transport.get_write_buffer_size() < unsent_before:
            self._watch_for_stall()
        else:
            self.reset()

    def _wake_writer(self) -> None:
        if self._drained is not None and not self._drained.done():
            self._drained.set_result(None)


class WriteBatch:
    """Makes the writes of one turn of the loop together, in the next.

    Each system call empties the processor's caches, so this is cheaper than writing in between.
    uvloop reads input before then, and only `Channel.write` and `close` know what is `deferred`.
    """

    def __init__(self) -> None:
        self._channels: list[Channel] = []

    def add(self, channel: Channel, data: bytes) -> None:
        if not self._channels:
            channel.loop.call_soon(self._write)
        self._channels.append(channel)
        channel.deferred += data

    def _write(self) -> None:
        channels, self._channels = self._channels, []
        for each in channels:
            if each.deferred:
                each.write(b"")


class Inbox:
    """Bytes that have arrived on a channel, which stops reading while too many are waiting."""

    __slots__ = ("_channel", "_error", "_pieces", "_size", "_waiter", "has_ended")

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._pieces: deque[bytes] = deque()
        self._size = 0
        self._error: BaseException | None = None
        self._waiter: asyncio.Future[None] | None = None
        self.has_ended = False

    @property
    def is_ready(self) -> bool:
        return bool(self._pieces) or self.has_ended

    @property
    def is_awaited(self) -> bool:
        return self._waiter is not None and not self._waiter.done()

    def put(self, data: bytes) -> None:
        if data and not self.has_ended:
            self._pieces.append(data)
            self._size += len(data)
            if self._size > _INBOX_BYTES:
                self._channel.set_paused(True)
            self._wake()

    def end(self, error: BaseException | None = None) -> None:
        if not self.has_ended:
            self.has_ended, self._error = True, error
            # A tunnel's channel refers to its inbox, and the two must not stay a cycle.
            del self._channel
            self._wake()

    def take(self) -> bytes:
        data = b"".join(self._pieces)
        self._pieces.clear()
        self._size = 0
        # After the end, the channel may be serving someone else.
        if not self.has_ended:
            self._channel.set_paused(False)
        return data

    async def get(self) -> bytes:
        """All that is waiting; empty at the end. An error is raised after the bytes before it."""
        if not self.is_ready:
            self._waiter = self._channel.loop.create_future()
            await self._waiter
        if not self._pieces and self._error is not None:
            raise self._error
        return self.take()

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
