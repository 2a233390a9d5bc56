"""The report, opened from its file in headless Chromium."""

import shutil

import pytest
from support import cases

import lodf_ext as lx

pytest.importorskip("jinja2")
pytest.importorskip("plotly")
playwright = pytest.importorskip("playwright.sync_api")

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
POINTS = [[0, 0], [400, 0], [800, 0], [0, 300], [400, 300], [800, 300]]
MARKUP = [
    "</script><script>window.ran=1</script>", "<img src=x onerror=window.ran=1>", '<a href="x">link</a> &amp;',
    "<!--<script>", "{{ 7*7 }} %{x} ${x}", "Z\u00fcrich \u2028 \u6771\u4eac \\",
]  # fmt: skip


@pytest.fixture
def opened(tmp_path):
    """Opens a report. In the end the page must have raised nothing, and asked for nothing."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=QUIET).new_page(offline=True)
        page.set_default_timeout(120_000)
        faults, path = [], tmp_path / "report.html"
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))

        def open_report(net, result, **options):
            page.goto(lx.report(net, result, path, **options).as_uri())
            page.wait_for_selector("#map .main-svg")
            return page

        yield open_report
        assert faults == []


def column(page, number, table=0):
    cells = f"#table-{table} tbody td:nth-child({number})"
    return page.eval_on_selector_all(cells, "cells => cells.map(cell => cell.firstChild.textContent)")


def drawn(page, name):
    """The branches of a layer of the map, as pairs of bus numbers."""
    trace = page.evaluate("name => document.getElementById('map').data.find(t => t.name == name && t.line)", name)
    points = [[x / 250, y / 250] for x, y in zip(trace["x"], trace["y"], strict=True) if x is not None]
    return {(POINTS.index(start), POINTS.index(end)) for start, end in zip(points[::3], points[2::3], strict=True)}


def test_sorting_searching_and_choosing(on_pandapower, opened):
    net = on_pandapower.build(cases.SIX_BUS)
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": {point}}}' for point in POINTS]
    net.line["name"] = [f"Route {letter}" for letter in "ABCDEFGHIJK"]
    result = lx.screen(net, {"storm": [1, 2]} | {f"line:{k}": k for k in range(11)}, emergency=0.7)
    page, found = opened(net, result), result.violations
    assert page.inner_text("#verdict h2") == "Not secure"
    assert len(found) > 15
    assert column(page, 6) == [f"{value:.2f}" for value in found["loading_percent"][:10]]
    page.focus("#table-0 tbody tr:nth-child(1)")
    page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.matches('#table-0 tbody tr:nth-child(2)')")
    page.click("#table-0 .on")
    assert column(page, 6)[0] == f"{found['loading_percent'][10]:.2f}"
    page.click("#table-0 th:has-text('After')")
    assert column(page, 4) == [f"{value:.2f}" for value in found["flow_mw"].nsmallest(10)]
    page.click("#table-0 th:has-text('After')")
    assert column(page, 4) == [f"{value:.2f}" for value in found["flow_mw"].nlargest(10)]
    page.check("#table-0 .once")
    assert sorted(column(page, 2)) == sorted(net.line.name[found["element"].unique()])
    page.uncheck("#table-0 .once")
    page.fill("#table-0 [type=search]", "STORM")
    storm = found["element"][found["contingency"] == "storm"]
    assert sorted(column(page, 2)) == sorted(net.line.name[storm])

    def ends(lines):
        return {cases.SIX_BUS.lines[line][:2] for line in lines}

    assert drawn(page, "overloaded by an outage") == ends(found["element"])
    page.click("#table-0 tbody tr")
    assert page.inner_text("#chosen h3") == "storm"
    assert (drawn(page, "out"), drawn(page, "overloaded by the outage")) == (ends([1, 2]), ends(storm))
    page.select_option("#choice", page.get_attribute("#choice option:text-matches('^Route I')", "value"))
    assert drawn(page, "out") == ends([8])
    assert drawn(page, "overloaded by the outage") == ends(found["element"][found["contingency"] == "line:8"])

    span = "(([low, high]) => high - low)(document.getElementById('map').layout.xaxis.range)"
    whole = page.evaluate(span)
    page.hover("#map")
    page.mouse.wheel(0, -300)
    page.wait_for_function(f"{span} < {0.99 * whole}")
    page.click("#whole")
    assert page.evaluate(span) == pytest.approx(whole, rel=0.01)


def test_users_text_stays_text(on_pandapower, opened):
    net = on_pandapower.build(cases.SIX_BUS)
    net.bus["name"], net.line["name"] = MARKUP, (2 * MARKUP)[:11]
    result = lx.screen(net, {name: line for line, name in enumerate(MARKUP)}, emergency=0.5)
    page = opened(net, result, title=MARKUP[0])
    assert page.text_content("h1") == MARKUP[0]
    assert sorted(column(page, 1, table=1)) == sorted(MARKUP)
    page.click("#table-0 tbody tr")
    page.evaluate(
        "Plotly.Fx.hover('map', [{curveNumber: map.data.findIndex(t => t.marker?.symbol == 'x'), pointNumber: 0}])"
    )
    assert result.violations["contingency"][0] in page.text_content("#map .hovertext")
    assert MARKUP[2] in page.locator("#map .textpoint text").all_text_contents()
    assert page.evaluate("window.ran") is None
    assert page.locator("main img, #map .main-svg a, table a").count() == 0
