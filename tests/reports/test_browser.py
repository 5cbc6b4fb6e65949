"""The pages in a real browser."""

import re
import shutil

import pytest

from covrank.reports import comparison_page, html_report, printable

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH"),
]
PATIENCE = 900_000  # milliseconds
PHONE = {"width": 375, "height": 700}


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, timeout=PATIENCE)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def addresses(tmp_path_factory, make_run, odd_run, odd_names):
    sds = {"b 10": 9.5, "b 9": 10, "a": 100, "c": 20}
    notes = [("note", "", "", f"Note {number} " * 20) for number in range(6)]
    plain = make_run(sds, unranked={"b 9": "x"}, cost=1e-3, events=notes, judged=True)
    pages = {
        "plain": html_report(plain),
        "odd": html_report(odd_run),
        "comparison": comparison_page(dict.fromkeys(odd_names[:4], odd_run) | {"plain": plain}),
    }
    folder = tmp_path_factory.mktemp("pages")
    for name, html in pages.items():
        (folder / f"{name}.html").write_text(html, encoding="utf-8")
    return {name: (folder / f"{name}.html").as_uri() for name in pages}


@pytest.fixture
def page(browser):
    page = browser.new_page(viewport=PHONE)
    page.set_default_timeout(PATIENCE)
    yield page
    page.close()


def first_column(page):
    return page.locator("table").first.locator("tbody th").all_text_contents()


@pytest.mark.parametrize("name", ["odd", "comparison"])
def test_a_page_asks_for_nothing_runs_no_name_and_fits_a_phone(page, addresses, odd_run, name):
    trouble, requests = [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: trouble.append(happened))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(addresses[name])
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert trouble == []
    assert [url for url in requests if not url.startswith("data:")] == [addresses[name]]
    assert page.locator("script").count() == 1
    assert set(map(printable, odd_run.summary.index)) <= set(first_column(page))
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


def test_figures_show_names_as_typed_and_legibly_on_a_phone(page, addresses, odd_names):
    page.goto(addresses["odd"])
    page.evaluate("dispatchEvent(new Event('beforeprint'))")  # opens every section
    assert set(odd_names[:5]) <= set(page.locator("svg text").all_text_contents())
    pixels = "text => parseFloat(getComputedStyle(text).fontSize) * text.getScreenCTM().a"
    sizes = page.locator("svg text").evaluate_all(f"all => all.map({pixels})")
    assert min(sizes) >= 9.5


def test_a_click_sorts_by_value_and_leaves_empty_cells_last(page, addresses):
    page.goto(addresses["plain"])

    def click(heading):
        page.get_by_role("button", name=re.compile(f"^{heading}")).first.click()
        return first_column(page)

    assert click("SD") == ["b 10", "b 9", "c", "a"]
    assert click("SD") == ["a", "c", "b 9", "b 10"]
    assert click("MCS p") == ["a", "c", "b 10", "b 9"]
    assert click("MCS p") == ["b 10", "c", "a", "b 9"]
    assert click("Estimator") == ["a", "b 9", "b 10", "c"]
    assert page.locator("[aria-sort=ascending]").all_text_contents() == ["Estimator"]


def test_the_page_reads_without_javascript(browser, addresses):
    page = browser.new_page(java_script_enabled=False)
    page.set_default_timeout(PATIENCE)
    page.goto(addresses["plain"])
    assert page.get_by_text("b 10 had the least risk").is_visible()
    assert first_column(page) == ["b 10", "b 9", "c", "a"]
    assert page.locator("svg").first.is_visible()
    assert page.locator("button").count() == 0
    page.close()


def test_the_decision_fits_one_printed_page_however_many_cautions_there_are(page, addresses):
    page.set_viewport_size({"width": 695, "height": 1000})
    page.emulate_media(media="print")
    page.goto(addresses["plain"])
    assert page.locator(".cautions li").count() > 5
    assert page.locator(".cautions").first.locator("li").count() == 2
    assert page.locator("section").first.bounding_box()["y"] < 500


def test_the_decision_takes_two_screens_and_the_rest_opens_on_a_click_or_in_print(page, addresses):
    page.set_viewport_size({"width": 1280, "height": 900})
    page.goto(addresses["plain"])
    assert page.locator(".folded").first.bounding_box()["y"] < 1800
    assert page.locator("svg:visible").count() == 2
    assert page.locator(".cautions li:visible").count() == page.locator(".cautions li").count()
    page.get_by_role("heading", name="How sure it is").click()
    assert page.locator("svg:visible").count() == 4
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("details:not([open])").count() == 0


@pytest.mark.parametrize("name", ["plain", "comparison"])
def test_nothing_is_cut_off_in_print(page, addresses, name):
    page.set_viewport_size({"width": 695, "height": 1000})  # A4 less the margins
    page.emulate_media(media="print")
    page.goto(addresses[name])
    assert page.evaluate("document.documentElement.scrollWidth") == 695
    assert page.pdf(format="A4").startswith(b"%PDF")
