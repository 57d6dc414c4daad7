"""`keepworth advise` in front of Django, whose visitors come from campaigns and keep cookies."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

import pytest
import requests

from tests.support.programs import curl, free_port, keepworth, running, serving

VISITORS = 80


def visit(url, number):
    random, name = Random(number), f"member{number}" if number % 8 == 0 else "guest"
    with requests.Session() as browser:
        browser.trust_env = False
        browser.cookies.set("_ga", f"GA1.1.{number}")
        if name != "guest":
            browser.get(f"{url}/login/{name}/")
        query = {"utm_source": random.choice(["mail", "ads"]), "click": number}
        for _ in range(4):
            product, colour = int(random.paretovariate(0.8)) % 20, random.choice(["red", "blue"])
            page = browser.get(f"{url}/products/{product}/", params=query | {"colour": colour})
            assert f"Product {product} in {colour}</h1><p>Hello, {name}." in page.text
            query = {}
        if random.random() < 0.2:
            assert "csrfmiddlewaretoken" in browser.get(f"{url}/cart/").text


@pytest.mark.parametrize("workers", [1, 2])
def test_the_top_advice_saves_what_it_says(tmp_path, workers):
    port, config = free_port(), tmp_path / "keepworth.yaml"
    config.write_text(f"origin: http://127.0.0.1:{port}\nworkers: {workers}\n")
    shop = sys.executable, Path(__file__).with_name("django_shop.py"), port
    with (
        running(*shop, log=tmp_path / "django", port=port),
        serving(tmp_path / "log", "-c", config) as proxy,
        ThreadPoolExecutor(4) as pool,
    ):

        def advise(*flags):
            return keepworth("advise", "--admin", proxy.admin.partition("//")[2], *flags).stdout

        def traffic(first):
            list(pool.map(visit, [proxy.url] * VISITORS, range(first, first + VISITORS)))
            return json.loads(advise("--json"))

        before = traffic(0)
        top, text = before["advice"][0], advise()
        assert top["setting"].split("\n") == [
            "ignore_query: [click, utm_source]",
            "ignore_cookies: [_ga]",
            "default_ttl: 1m",
        ]
        assert top["where"].endswith("/products/")
        assert top["paste"] in text
        config.write_text(f"{config.read_text()}{top['paste']}\n")
        curl("--fail", "-X", "POST", f"{proxy.admin}/reload")
        after = traffic(1000)

    # In fetches, since a busy machine may not take as long over them the second time.
    predicted = top["seconds"] / before["waiting_seconds"] * before["waiting_requests"]
    measured = before["waiting_requests"] - after["waiting_requests"]
    seconds = before["waiting_seconds"] - after["waiting_seconds"]
    print(f"{text}\nPredicted {top['seconds']:.2f} s, and measured {seconds:.2f} s.")
    assert predicted == pytest.approx(measured, rel=0.25)
