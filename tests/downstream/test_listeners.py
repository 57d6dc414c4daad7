"""TLS towards clients, IPv6 and Unix sockets."""

import socket
import ssl
import tempfile
from pathlib import Path

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from keepworth.config.document import ConfigError
from keepworth.config.schema import Tls
from keepworth.net.tls import server_context


def issue(folder):
    """Writes a certificate and key, and returns a context that trusts only these."""
    authority, trusting = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(trusting)
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(folder / "certificate")
    issued.private_key_pem.write_to_path(folder / "key")
    return trusting


def files(folder, **other):
    return {name: str(folder / other.get(name, name)) for name in ("certificate", "key")}


async def test_tls_is_terminated_and_a_reload_picks_up_a_new_certificate(
    start_proxy, origin, tmp_path
):
    old = issue(tmp_path)
    proxy = await start_proxy(tls=files(tmp_path))
    assert (await (await proxy.begin(ssl=old)).read()).text == "body 1"
    assert origin.seen[0].headers["X-Forwarded-Proto"] == "https"
    new = issue(tmp_path)
    assert (await proxy.reload())["needs_restart"] == []
    assert (await (await proxy.begin(ssl=new)).read()).is_hit
    with pytest.raises(ssl.SSLCertVerificationError):
        await proxy.connect(ssl=old)


async def test_a_large_body_arrives_whole_over_tls_before_the_close(start_proxy, origin, tmp_path):
    trusting = issue(tmp_path)
    proxy = await start_proxy(tls=files(tmp_path))
    origin.reply(bytes(5_000_000), "max-age=60")
    for _ in range(2):
        client = await proxy.begin(headers={"Connection": "close"}, ssl=trusting)
        assert len((await client.read()).body) == 5_000_000


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"certificate": "absent"}, "tls.certificate: cannot read"),
        ({"certificate": "key"}, "holds no PEM certificate"),
        ({"key": "certificate"}, "holds no PEM key"),
        ({"key": "older"}, "not the key of tls.certificate"),
        ({"key": "locked"}, "encrypted"),
    ],
)
def test_unusable_files_are_named(tmp_path, other, message):
    issue(tmp_path)
    (tmp_path / "key").rename(tmp_path / "older")
    issue(tmp_path)
    key = serialization.load_pem_private_key((tmp_path / "key").read_bytes(), None)
    lock = serialization.BestAvailableEncryption(b"x")
    locked = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock)
    (tmp_path / "locked").write_bytes(locked)
    with pytest.raises(ConfigError, match=message):
        server_context(Tls(**files(tmp_path, **other)))


async def test_ipv6_on_both_sides(start_proxy, start_origin):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    origin = await start_origin(host="::1")
    proxy = await start_proxy(listen="[::1]:0", origin=f"http://[::1]:{origin.port}")
    assert [(await proxy.get(headers={"Host": "[::1]"})).is_hit for _ in range(2)] == [False, True]
    assert origin.seen[0].headers["X-Forwarded-For"] == "::1"


async def test_unix_sockets_on_every_side(start_proxy, start_origin):
    # pytest's own folders can be too long for a socket's path.
    with tempfile.TemporaryDirectory() as folder:
        await start_origin(path=f"{folder}/origin")
        at = {name: f"unix:{folder}/{name}" for name in ("origin", "listen")}
        proxy = await start_proxy(**at, admin={"listen": f"unix:{folder}/admin"})
        assert [(await proxy.get()).is_hit for _ in range(2)] == [False, True]
        assert await proxy.purge(all=True) == 1
        with pytest.raises(ConfigError, match="in use"):
            await start_proxy(**at)
        await proxy.shut_down()
        assert not Path(folder, "listen").exists()  # noqa: ASYNC240


@pytest.mark.parametrize("workers", [1, 2])
async def test_several_listeners_share_one_cache(start_proxy, origin, workers):
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6) as probe:
            port = probe.getsockname()[1]
    except OSError:
        pytest.skip("this machine has no IPv6")
    with tempfile.TemporaryDirectory() as folder:
        listen = [f"127.0.0.1:{port}", f"[::1]:{port}", f"unix:{folder}/k.sock"]
        proxy = await start_proxy(listen=listen, workers=workers)
        assert list(map(str, proxy.service.addresses)) == listen
        for each in proxy.service.addresses:
            proxy.address = each
            assert (await proxy.get()).text == "body 1"
        await proxy.shut_down()
