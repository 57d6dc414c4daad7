"""Whatever response is read in one step, the full parser reads alike."""

from random import Random

from keepworth.config.schema import Limits
from keepworth.upstream import exchange
from keepworth.upstream.whole_responses import read_whole

LINES = [
    *(b"Server: a", b"etag: W/1 ", b"Empty:", b"A:\tcaf\xe9", b"100%b: %b", b"A: again"),
    *(b"Connection: keep-alive", b"connection: close", b"Connection: A", b"Keep-Alive: max=5"),
    *(b"Transfer-Encoding: chunked", b"Content-Length: 2", b"Upgrade: a", b"Trailer: A"),
]
STARTS = [b"HTTP/1.1 200 OK"] * 6 + [b"HTTP/1.1 404 ", b"HTTP/1.1 304 No", b"HTTP/1.0 200 OK"]
NOISE = [b"\r", b"\n", b"\r\n", b"\r\n ", b" ", b":", b"\0", b"\x7f", b"0", b""]


def generate(random):
    lines = [b"Content-Length: 2", b"Date: today", *random.sample(LINES, random.randrange(4))]
    random.shuffle(lines)
    data = b"\r\n".join([random.choice(STARTS), *lines, b"", b"ab"])
    if random.random() < 0.5:
        at = random.randrange(len(data))
        data = data[:at] + random.choice(NOISE) + data[at + random.randrange(2) :]
    return data


async def test_clients_get_the_same_bytes_either_way(proxy, origin, monkeypatch):
    random = Random(0)
    accepted = [data for _ in range(600) if read_whole(data := generate(random), Limits())]
    assert 100 < len(accepted) < 400
    origin.handler = lambda seen: accepted[int(seen.target[1:])]

    async def transcript():
        asked = b"".join(
            b"OPTIONS /%d HTTP/1.1\r\nHost: a\r\n\r\n" % n for n in range(len(accepted))
        )
        client = await proxy.raw(asked + b"OPTIONS /0 HTTP/1.0\r\n\r\n")
        return await client.reader.read()

    in_one_step = await transcript()
    monkeypatch.setattr(exchange, "read_whole", lambda data, limits: None)
    assert (await transcript(), origin.connections) == (in_one_step, 1)
