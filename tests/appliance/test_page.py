"""The status page in Chromium."""

import re

import pytest
from playwright.sync_api import expect, sync_playwright

from appliance.traffic import generate, prompt_rule
from routes.messages import Peer, initiation
from routes.probing import Station, config
from support import Exporter, free_port, need_program

MARKUP = '<img src=x onerror="document.title=1"><script>document.title=2</script>'
expect.set_options(timeout=20_000)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=need_program("chromium"), args=["--disable-quic"])
        yield browser.new_page(viewport={"width": 1400, "height": 900})
        browser.close()


def test_the_page_follows_a_mediator_from_start_to_end(page, mediator):
    running = mediator(
        {"rules": [prompt_rule("ports", "destinationTransportPort"), prompt_rule("names", "interfaceName")]}
    )
    origin, requests, errors = f"http://127.0.0.1:{running.status_port}/", [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(origin)
    expect(page.locator("#state")).to_have_text("ready")
    expect(page.locator("#exporters")).to_have_text("Nothing has arrived yet.")

    running.send(b"junk", Exporter().message({"interfaceName": MARKUP, "octetDeltaCount": 1_234_567}))
    generate(running, 5000, "--sampling", 1000, rate=2500)
    stages = page.locator(".stage")
    expect(stages.locator("h3")).to_have_text(["Receive", "Decode", "Fold", "Merge", "Export"])
    expect(stages.nth(0)).to_contain_text("nothing lost")
    expect(stages.nth(1)).to_contain_text("1 lost, unknown version")
    expect(page.locator("#exporters tbody tr")).to_have_text(re.compile(r"127\.0\.0\.1IPFIX.*5(\.\d+)?k.*1 in 1,000"))
    expect(page.locator("#latency .card", has_text="merge").locator(".point")).to_have_count(7)
    expect(page.locator("#top section", has_text="Top of ports").locator("td").first).to_have_text("443")
    expect(page.locator("#top section", has_text="Top of names").locator("td").first).to_have_text(MARKUP)
    expect(page.locator("#top")).to_contain_text("1,234,567")
    assert (page.title(), page.locator("main img, main script").count()) == ("flowfold", 0)

    page.fill("#filter", "198.51")
    expect(page.locator("#exporters")).to_have_text("No address matches.")
    backgrounds = set()
    for scheme, width in (("light", 1400), ("dark", 380)):
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 900})
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert len(backgrounds) == 2

    expect(page.locator("#tees")).to_be_hidden()
    collector = f"udp://127.0.0.1:{free_port()}"
    running.reload({"outputs": [{"tee": {"to": [collector]}}]})
    running.send(b"junk")
    expect(page.locator("#tees tbody tr")).to_have_text(re.compile(f"{collector}up1"))

    running.reload({"rules": [{"keys": ["noSuchElement"]}]})
    expect(page.locator("#notices")).to_contain_text("noSuchElement")
    assert errors == [] and [url for url in requests if not url.startswith(origin)] == []
    running.stop()
    expect(page.locator("#state")).to_have_text("no answer")


def test_the_page_shows_a_routers_routes_and_the_misses(page, mediator, cleanup):
    port, peer = free_port(), Peer()
    rib = Station(mediator(config(f"127.0.0.1:{port}")), port, cleanup)
    page.goto(f"http://127.0.0.1:{rib.running.status_port}/")
    expect(page.locator("#routers")).to_have_text("No router has connected.")
    session = rib.connect(initiation(MARKUP.encode()), peer.up(), peer.announce("10.0.0.0/8", [64501, 1]))
    router = page.locator("#routers tbody td")
    expect(router).to_have_text(["rib", "127.0.0.1 (fall-back)", MARKUP, "up", "", "1", "1", "1", "0"])
    rib.expect({"10.0.0.1": 1, "11.0.0.1": 0})
    expect(page.locator("#routes tbody td").nth(4)).to_have_text(str(rib.report()["misses"]))
    session.close()
    expect(router.nth(3)).to_have_text("down")
    expect(router.last).to_have_text("1")
    assert rib.report()["misses"] > 0 and page.title() == "flowfold"
