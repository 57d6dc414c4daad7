"""`proxy_protocol`, with headers that are written here and behind real HAProxy."""

import asyncio
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keepworth.downstream.proxy_header import read_header
from tests.downstream.test_listeners import files, issue
from tests.support.client import request_bytes
from tests.support.programs import curl, free_port, require, running

ON = {"proxy_protocol": True, "trusted_proxies": "127.0.0.1"}
LINE = b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 80\r\n"
FORGED = {"X-Forwarded-For": "203.0.113.9"}


def block(command, family, content=b""):
    return b"\r\n\r\n\0\r\nQUIT\n" + bytes([command, family]) + len(content).to_bytes(2) + content


IPV4 = socket.inet_aton("192.0.2.7") + bytes(8)
IPV6 = socket.inet_pton(socket.AF_INET6, "2001:db8::7") + bytes(20)


@pytest.mark.parametrize("step", [3, 10**6])
@pytest.mark.parametrize(
    ("header", "chain"),
    [
        (LINE, "192.0.2.7"),
        (b"PROXY TCP6 2001:DB8:0::7 ::1 4000 80\r\n", "2001:db8::7"),
        (b"PROXY TCP6 ::ffff:192.0.2.7 ::1 4000 80\r\n", "192.0.2.7"),
        (block(0x21, 0x11, IPV4 + b"\xea\0\3abc"), "192.0.2.7"),
        (block(0x21, 0x21, IPV6), "2001:db8::7"),
        # Here the balancer is the client, and it is trusted.
        (b"PROXY UNKNOWN\r\n", "203.0.113.9, 127.0.0.1"),
        (block(0x20, 0x11, IPV4), "203.0.113.9, 127.0.0.1"),
    ],
)
async def test_the_client_is_the_one_that_the_header_names(
    start_proxy, origin, header, chain, step
):
    client = await (await start_proxy(**ON)).connect()
    data = header + request_bytes("GET", "/", FORGED)
    for start in range(0, len(data), step):
        client.send(data[start : start + step])
        await asyncio.sleep(0.001)
    assert (await client.read()).status == 200
    assert origin.seen[0].headers["X-Forwarded-For"] == chain


@pytest.mark.parametrize(
    "header",
    [
        b"",
        LINE.replace(b"192.0.2.7", b"::7"),
        LINE.replace(b"4000", b"70000"),
        LINE.replace(b"\r", b""),
        b"PROXY " + b"x" * 200,
        block(0x11, 0x11, IPV4),
        block(0x21, 0x21, IPV4),
    ],
)
async def test_a_trusted_peer_without_a_sound_header_is_dropped(
    start_proxy, origin, header, caplog
):
    client = await (await start_proxy(**ON)).raw(header + request_bytes("GET", "/"))
    assert (await client.is_closed(), origin.count) == (True, 0)
    assert "127.0.0.1 is in trusted_proxies, but" in caplog.text


async def test_a_header_that_never_ends_is_given_up(start_proxy):
    proxy = await start_proxy(**ON, timeouts={"request": "50ms"})
    assert await (await proxy.raw(b"PROXY TCP4")).is_closed()


@pytest.mark.parametrize("header", [LINE, block(0x21, 0x11, IPV4)])
async def test_no_other_peer_can_send_one(start_proxy, origin, header):
    proxy = await start_proxy(proxy_protocol=True, trusted_proxies="10.0.0.0/8")
    assert (await (await proxy.raw(header + request_bytes("GET", "/"))).read()).status == 400
    assert (await proxy.get()).status == 200
    assert [each.headers["X-Forwarded-For"] for each in origin.seen] == ["127.0.0.1"]


async def test_the_right_to_purge_is_the_clients_and_not_the_balancers(start_proxy):
    proxy = await start_proxy(**ON, purge_clients="127.0.0.1")
    assert (await (await proxy.raw(LINE + request_bytes("PURGE", "/"))).read()).status == 403


@given(st.sampled_from([b"", b"PROXY ", LINE[:20], block(0x21, 0x11)[:13]]), st.binary(max_size=60))
def test_any_bytes_are_read_or_refused(start, rest):
    try:
        header = read_header(start + rest)
    except ValueError:
        return
    assert header is None or 0 < header.length <= len(start + rest)


HAPROXY = """
defaults
    mode tcp
    timeout connect 5s
    timeout client 5s
    timeout server 5s
listen front
    bind 127.0.0.1:{port} {bind}
    server cache {address} {send} check inter 100
"""


@pytest.mark.parametrize(
    ("send", "tls_ends_at", "workers"),
    [
        ("send-proxy", None, 1),
        ("send-proxy-v2", None, 2),
        ("send-proxy", "keepworth", 1),
        ("send-proxy-v2 proxy-v2-options crc32c,unique-id", "keepworth", 1),
        ("send-proxy-v2-ssl", "haproxy", 1),
    ],
)
async def test_behind_haproxy(start_proxy, origin, tmp_path, send, tls_ends_at, workers):
    issue(tmp_path)
    tls = {"tls": files(tmp_path)} if tls_ends_at == "keepworth" else {}
    proxy, port = await start_proxy(**ON, **tls, workers=workers), free_port()
    (tmp_path / "certificate.key").write_bytes((tmp_path / "key").read_bytes())
    bind = f"ssl crt {tmp_path}/certificate" if tls_ends_at == "haproxy" else ""
    text = HAPROXY.format(port=port, bind=bind, address=proxy.address, send=send)
    (tmp_path / "cfg").write_text(text)
    scheme = "https" if tls_ends_at else "http"
    options = "-k", "--interface", "127.0.0.9", "-H", "X-Forwarded-For: 203.0.113.9"
    with running(require("haproxy"), "-f", tmp_path / "cfg", log=tmp_path / "log", port=port):
        answers = await asyncio.to_thread(curl, *options, *[f"{scheme}://127.0.0.1:{port}/"] * 2)
    assert answers == "body 1" * 2
    seen = origin.seen[0].headers
    assert (seen["X-Forwarded-For"], seen["X-Forwarded-Proto"]) == ("127.0.0.9", scheme)
