"""Opens listening sockets, and says plainly why one cannot be opened."""

import errno
import os
import socket
import sys
from collections.abc import Iterable
from contextlib import AsyncExitStack
from pathlib import Path

from keepworth.config.document import ConfigError
from keepworth.config.values import Address

BACKLOG = 4096


def bound_sockets(
    address: Address, flag: str, stack: AsyncExitStack, mode: int | None = None
) -> tuple[Address, list[socket.socket]]:
    """One for each of the name's addresses. The result has the port that the system chose for 0.

    `mode` is for a Unix socket's file.
    """
    try:
        if address.path:
            return address, [_unix_socket(Path(address.path), stack, mode)]
        sockets: list[socket.socket] = []
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        for family, _, _, _, (host, _, *scope) in dict.fromkeys(found):
            try:
                sock = socket.create_server(
                    (host, address.port, *scope), family=family, backlog=BACKLOG
                )
            except OSError as error:
                # localhost may name ::1 on a machine without IPv6.
                if len(found) > 1 and family == socket.AF_INET6 and error.errno != errno.EADDRINUSE:
                    continue
                raise
            sockets.append(stack.enter_context(sock))
            address = Address(address.host, sock.getsockname()[1])
        if not sockets:
            raise OSError(errno.EADDRNOTAVAIL, "none")
    except OSError as error:
        if isinstance(error, socket.gaierror):
            why = "the name cannot be resolved"
        elif error.errno == errno.EADDRNOTAVAIL:
            why = "it is not an address of this machine"
        else:
            why = os.strerror(error.errno).lower() if error.errno else str(error)
        raise ConfigError(
            f"cannot listen on {address}: {why}; choose another with {flag}"
        ) from None
    return address, sockets


def sockets_for_clients(
    addresses: Iterable[Address], workers: int, stack: AsyncExitStack
) -> tuple[list[Address], list[list[socket.socket]]]:
    """The addresses as they were bound, and the sockets of each worker."""
    bound = [_sockets_for_workers(each, workers, stack) for each in addresses]
    shares = [[each for _, sockets in bound for each in sockets[n]] for n in range(workers)]
    return [address for address, _ in bound], shares


def _sockets_for_workers(
    address: Address, count: int, stack: AsyncExitStack
) -> tuple[Address, list[list[socket.socket]]]:
    """Linux deals connections evenly among sockets that share a port. Elsewhere workers share
    one."""
    # Bound alone first, or a second proxy could join the first's port unnoticed.
    address, first = bound_sockets(address, "--listen", stack, 0o666)
    if count == 1 or address.path or sys.platform != "linux":
        return address, [first] * count
    names = [(each.getsockname(), each.family) for each in first]
    for each in first:
        each.close()
    return address, [
        [
            stack.enter_context(
                socket.create_server(name, family=family, backlog=BACKLOG, reuse_port=True)
            )
            for name, family in names
        ]
        for _ in range(count)
    ]


def _unix_socket(path: Path, stack: AsyncExitStack, mode: int | None) -> socket.socket:
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            if probe.connect_ex(str(path)) != 0:
                path.unlink()
    sock = stack.enter_context(socket.socket(socket.AF_UNIX))
    sock.bind(str(path))
    stack.callback(path.unlink, missing_ok=True)
    if mode is not None:
        path.chmod(mode)
    sock.listen(BACKLOG)
    return sock
