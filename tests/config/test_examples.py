"""Each file in config/, in front of an origin that behaves as its user's would."""

import gzip
from pathlib import Path

import pytest

from keepworth.config.cautions import cautions
from keepworth.config.document import Document
from keepworth.config.loading import validate
from keepworth.config.schema import Config
from tests.cache.test_privacy import OLD
from tests.support.origin import Reply

FOLDER = Path(__file__).parents[2] / "config"
DAY = 86400
YEAR = 365 * DAY


@pytest.fixture
def start_example(start_proxy, origin):
    async def start(name):
        settings = Document(
            FOLDER / f"{name}.yaml", dict.fromkeys(("KEEPWORTH_TOKEN", "BUCKET_SECRET"), "secret")
        ).data
        assert cautions(validate(Config, settings)) == []
        for section in (settings, *settings.get("routes", ())):
            section |= {"origin": origin.url} if "origin" in section else {}
        origin.numbered()
        return await start_proxy(**{"origin": None, **settings, "listen": 0, "admin": {}})

    return start


async def lifetime(proxy, target, headers=None):
    """For how long a repeat of the request is a hit."""
    await proxy.get(target, headers)
    return (again := await proxy.get(target, headers)).is_hit and again.cache["ttl"]


@pytest.mark.parametrize(
    ("name", "target", "host"),
    [
        ("package-cache", "/tiny-1.0.tar.gz", "packages.internal"),
        ("image-resizer", "/thumbs/a.jpg", "img.example.com"),
        ("metered-origin", "/a.csv", "site.test"),
        ("website", "/static/a.js", "site.test"),
        ("website", "/page", "site.test"),
    ],
)
@pytest.mark.parametrize("status", [404, 410, 301])
async def test_only_success_is_kept_long(start_example, origin, name, target, host, status):
    proxy = await start_example(name)
    assert await lifetime(proxy, f"{target}?w=1", {"Host": host}) >= 60
    origin.numbered(headers=OLD if status == 404 else None, status=status)
    assert await lifetime(proxy, target, {"Host": host}) <= 10


@pytest.mark.parametrize(
    ("host", "target", "ttl"),
    [
        ("pypi.internal", "/packages/ab/tiny-1.0-py3-none-any.whl", YEAR),
        ("packages.internal", "/simple/tiny/", 60),
        ("npm.internal", "/tiny/-/tiny-1.0.0.tgz", YEAR),
        ("npm.internal", "/tiny", 60),
        ("apk.internal", "/v3.20/main/x86_64/tiny-1.0-r0.apk", YEAR),
        ("apk.internal", "/v3.20/main/x86_64/APKINDEX.tar.gz", 0),
        ("docker.internal", "/v2/tiny/blobs/sha256:" + "a" * 64, YEAR),
        ("docker.internal", "/v2/tiny/manifests/latest", 0),
        ("models.internal", f"/a/tiny/resolve/{'a' * 40}/config.json", YEAR),
        ("models.internal", "/a/tiny/resolve/main/config.json", 0),
    ],
)
async def test_package_cache(start_example, origin, host, target, ttl):
    proxy = await start_example("package-cache")
    # A CDN sets a cookie, and the client sends it back from then on.
    origin.numbered(headers={"Set-Cookie": "__cf_bm=1"})
    assert await lifetime(proxy, target, {"Host": host, "Cookie": "__cf_bm=1"}) == ttl


@pytest.mark.parametrize(
    ("name", "ttl"),
    [("tiny_1%3a2.0-1_amd64.deb", YEAR), ("tiny_2.0.orig.tar.xz", YEAR), ("a_latest_i386.deb", 0)],
)
async def test_only_a_deb_with_a_version_is_kept(start_proxy, origin, name, ttl):
    origin.numbered()
    assert await lifetime(await start_proxy({"preset": "apt"}), f"/pool/{name}") == ttl


async def test_website(start_example):
    proxy = await start_example("website")
    for target in ("/healthz", "/health/", "/readyz", "/metrics", "/admin", "/admin/users"):
        assert not await lifetime(proxy, target), target
    assert not await lifetime(proxy, "/page", {"Cookie": "sessionid=1"})
    assert await lifetime(proxy, "/healthy-recipes") == 60
    assert await lifetime(proxy, "/static/a.css", {"Cookie": "sessionid=1"}) == DAY


async def test_metered_origin_keeps_callers_apart(start_example, origin):
    proxy = await start_example("metered-origin")
    origin.numbered("max-age=60", {"X-Cost": "0.02"})
    bodies = [(await proxy.get("/api/a", {"X-Api-Key": key})).text for key in "aba"]
    assert bodies == ["body 1", "body 2", "body 1"]


@pytest.mark.parametrize(
    ("name", "target", "host", "is_compressed"),
    [
        ("website", "/page", "site.test", True),
        ("website", "/static/a.js", "site.test", True),
        ("package-cache", "/simple/tiny/", "packages.internal", True),
        ("package-cache", "/tiny-1.0.tar.gz", "packages.internal", False),
        ("metered-origin", "/api/a", "site.test", True),
        ("metered-origin", "/a.csv", "site.test", False),
    ],
)
async def test_where_text_is_compressed(start_example, origin, name, target, host, is_compressed):
    proxy, text = await start_example(name), b"some text " * 500
    origin.handler = lambda seen: Reply(text, "max-age=60", {"Content-Type": "text/plain"})
    assert (await proxy.get(target, {"Host": host})).body == text
    await proxy.settle()
    hit = await proxy.get(target, {"Host": host, "Accept-Encoding": "gzip"})
    assert (hit.is_hit, "Content-Encoding" in hit.headers) == (True, is_compressed)
    assert (gzip.decompress(hit.body) if is_compressed else hit.body) == text


def test_a_metered_origin_is_never_fetched_from_ahead():
    config = validate(Config, Document(FOLDER / "metered-origin.yaml", {}).data)
    for each in (config.cache, *config.routes):
        assert not each.prefetch
        assert each.refresh is None or each.refresh.budget == 0


async def test_image_resizer_passes_other_requests_on(start_example):
    assert (await (await start_example("image-resizer")).get("/original.jpg")).status == 200


async def test_from_varnish(start_example, origin):
    proxy = await start_example("migrating/varnish")
    origin.numbered(None, {"X-Powered-By": "PHP"})
    assert await lifetime(proxy, "/page?b=1&a=2", {"Cookie": "_ga=1; has_js=1"}) == 120
    assert (await proxy.get("/page?a=2&utm_source=x&b=1")).is_hit
    assert not (await proxy.get("/page?a=2&b=1", {"Cookie": "session=1"})).is_hit
    origin.numbered(None, {"X-Powered-By": "PHP", "Set-Cookie": "a=1"})
    await proxy.get("/a.png", {"Cookie": "session=1"})
    answer = await proxy.get("/a.png", {"Cookie": "session=2"})
    assert answer.is_hit
    assert not {"X-Powered-By", "Set-Cookie", "Via"} & {name for name, _ in answer.headers.lines}


async def test_from_mastodon(start_example, origin):
    proxy = await start_example("migrating/mastodon")
    assert await lifetime(proxy, "/about") == 7 * DAY
    assert await lifetime(proxy, "/system/a.png", {"Cookie": "_session_id=1"}) == YEAR
    assert not await lifetime(proxy, "/home", {"Cookie": "_session_id=1"})
    answer = await proxy.get("/api/v1/streaming/public", {"Proxy": "evil.test"})
    assert (answer.cache["fwd"], "Proxy" in origin.seen[-1].headers) == ("bypass", False)
    assert answer.headers["Strict-Transport-Security"].startswith("max-age=63072000")


async def test_from_s3_gateway(start_example, origin):
    proxy = await start_example("migrating/s3-gateway")
    origin.numbered(None, {"x-amz-request-id": "1"})
    assert await lifetime(proxy, "/a", {"Cookie": "a=1", "Referer": "http://a.test/"}) == 3600
    assert origin.seen[0].headers["Referer"] == "secret"
    assert "x-amz-request-id" not in (await proxy.get("/a")).headers
