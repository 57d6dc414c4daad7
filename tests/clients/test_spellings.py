"""What real clients and load balancers send takes the fast path."""

import asyncio
import sys

import pytest

from keepworth.downstream import connection
from keepworth.downstream.server import Server
from tests.support.programs import chromium, curl, free_port, require, run, running

NGINX = """daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}
http {{ access_log off; client_body_temp_path {folder}; proxy_temp_path {folder};
  fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
  server {{ listen 127.0.0.1:{port};
    location / {{ proxy_pass http://{proxy}; }}
    location /b {{ proxy_pass http://{proxy}; proxy_http_version 1.1;
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; }} }} }}"""
HAPROXY = """listen front
    mode http
    bind 127.0.0.1:{port}
    option forwardfor
    option http-server-close
    server cache {proxy}
"""
# As captured from Go's net/http, Node's fetch and Wget.
CAPTURED = [
    b"Host: a\r\nUser-Agent: Go-http-client/1.1\r\nAccept-Encoding: gzip\r\n",
    b"Host: a\r\nUser-Agent: Go-http-client/1.1\r\nAccept-Encoding: gzip\r\nConnection: close\r\n",
    b"host: a\r\nconnection: keep-alive\r\naccept: */*\r\nuser-agent: node\r\n",
    b"Host: a\r\nUser-Agent: Wget/1.21\r\nAccept-Encoding: identity\r\nConnection: Keep-Alive\r\n",
]


@pytest.fixture
async def proxy(start_proxy, origin, monkeypatch):
    """Afterwards, no request may have needed the full parser, or the server's own checks."""
    slow, parse, admit = [], connection.parse_head, Server.admit
    monkeypatch.setattr(connection, "parse_head", lambda *a: slow.append(a[0]) or parse(*a))
    monkeypatch.setattr(Server, "admit", lambda *a: slow.append(a[1]) or admit(*a))
    origin.reply("<img src=a.png>", "no-cache", {"ETag": '"1"', "Content-Type": "text/html"})
    yield await start_proxy(trusted_proxies="127.0.0.1")
    assert (slow, origin.count > 1) == ([], True)


async def test_chromium(proxy, origin, tmp_path):
    await asyncio.to_thread(chromium, f"http://{proxy.address}/", tmp_path)
    assert "/a.png" in [each.target for each in origin.seen]


async def test_curl_requests_and_urllib(proxy):
    url = f"http://{proxy.address}/"
    code = f"import requests, urllib.request as u; requests.get({url!r}); u.urlopen({url!r})"
    assert (await asyncio.to_thread(run, sys.executable, "-c", code)).returncode == 0
    assert await asyncio.to_thread(curl, "--compressed", url) == "<img src=a.png>"


async def test_go_node_and_wget(proxy):
    for lines in CAPTURED:
        assert (await (await proxy.raw(b"GET / HTTP/1.1\r\n%b\r\n" % lines)).read()).status == 200


@pytest.mark.parametrize(
    ("name", "flag", "text"),
    [("nginx", "-c", NGINX), ("haproxy", "-f", HAPROXY)],
    ids=["nginx", "haproxy"],
)
async def test_load_balancers(proxy, origin, tmp_path, name, flag, text):
    port, config = free_port(), tmp_path / "config"
    config.write_text(text.format(folder=tmp_path, port=port, proxy=proxy.address))
    with running(require(name), flag, config, log=tmp_path / "log", port=port):
        urls = f"127.0.0.1:{port}/a", f"127.0.0.1:{port}/b"
        await asyncio.to_thread(curl, "-H", "X-Forwarded-For: 192.0.2.1", *urls)
    assert origin.seen[1].headers["X-Forwarded-For"] == "192.0.2.1, 127.0.0.1, 127.0.0.1"
