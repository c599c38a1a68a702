"""The report in a real browser."""

import json

import pytest
from playwright.sync_api import sync_playwright

from pipeline._status.report import write_report
from tests.support.advice import advice, lift
from tests.support.events import event, every_outcome, write_events
from tests.support.servers_install import program

pytestmark = pytest.mark.integration

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
QUIET += ["--disable-background-networking", "--disable-component-update"]
MARKUP = "<script>console.error(1)</script><img src=x.png>\"'{{7*7}}"

# Every box, since the page's own width would not show what a clipped parent hides.
OVERFLOWING = """() => [...document.querySelectorAll('body *')].filter(element => {
    const box = element.getBoundingClientRect();
    return box.width && (box.left < 0 || box.right > document.documentElement.clientWidth);
}).map(element => element.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium", "chromium-browser", package="chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield browser
        browser.close()


@pytest.mark.parametrize("width", [320, 1280])
@pytest.mark.parametrize("text", ["<script>", MARKUP + "W" * 200], ids=["tag", "long"])
def test_the_page_is_quiet_fits_and_shows_users_text_as_text(browser, tmp_path, width, text):
    output = tmp_path / "report.html"
    write_report([write_events(tmp_path / "events.jsonl", every_outcome(text))], output)
    page = browser.new_page(viewport={"width": width, "height": 800})
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(output.as_uri())

    page.locator("nav a", has_text="banner").click()
    section = page.locator(":target")
    assert not section.locator(".chart").is_visible()
    section.locator("summary").click()
    assert section.locator(".chart").is_visible()
    assert "does not mean that there is no effect" in section.inner_text()

    assert page.locator(".question").first.inner_text() == f"plan in ('{text}')?"
    assert page.locator("script, img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(OVERFLOWING) == []
    assert (complaints, requests) == ([], [output.as_uri()])
    page.close()


@pytest.mark.parametrize("width", [320, 1280])
def test_advice_leads_fits_and_unfolds_ready_to_copy(browser, tmp_path, width):
    text = MARKUP + "W" * 200
    names = dict.fromkeys(("experiment", "metric", "arm"), text)
    segments = [lift(0.1, text=text, covariate=text, share=0.5)]
    events = [
        advice(**names, segments=segments),
        advice("everyone", **names, treatment=text, over_control=lift(0.02)),
        event(direction="harm", **names | {"metric": "crashes"}),
        advice("wait", doubts=[{"code": "odd", "message": text}]),
    ]
    output = tmp_path / "report.html"
    write_report([write_events(tmp_path / "events.jsonl", events)], output)
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.goto(output.as_uri())
    assert page.locator("h1").inner_text().startswith(f"Ship {text} “B” only where age > 34, if")
    assert "crashes gets worse" in page.locator("header").inner_text()
    condition = page.locator("[data-form=GrowthBook] code")
    assert not condition.is_visible()
    page.locator(".forms summary").click()
    assert json.loads(condition.inner_text()) == {"age": {"$exists": True, "$gt": 34}}
    assert page.locator("script, img").count() == 0
    assert page.evaluate(OVERFLOWING) == []
    page.close()
