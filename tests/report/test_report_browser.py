"""The report in a real browser. `open_page` fails on any console error or network request."""

import pytest
from report_runs import graded_modules, write_run

from battgrade.report.lot.page import write_report

MARKUP = "<img src=x>"
BREAKOUT = "</script><!--<script> %{x} </body>"


@pytest.fixture(scope="module")
def rows():
    rows = graded_modules(230, estimated_share=0.3)
    rows[0] = graded_modules(1)[0] | {
        "module_id": MARKUP,
        "reason": BREAKOUT,
        "notes": MARKUP,
        MARKUP: MARKUP,
    }
    return [*rows, {"module_id": "E1", "status": "error", "reason": "timed out"}]


@pytest.fixture(scope="module")
def report(tmp_path_factory, rows):
    folder = tmp_path_factory.mktemp("lot")
    texts = {"name": MARKUP, "warnings": [MARKUP], "skipped": [{"file": MARKUP, "reason": BREAKOUT}]}
    write_report(write_run(folder, rows, **texts))
    return folder / "report.html"


def shown(page):
    return page.locator("#table tbody td:first-child").all_inner_texts()


def test_the_first_screen_answers_and_the_table_sorts_and_filters(report, rows, open_page):
    with open_page(report) as page:
        for name in ("#alarms", ".tiles", "#held", "#attention", "#pack-summary"):
            box = page.locator(name).bounding_box()
            assert box["y"] + box["height"] < 900
        assert "Simulated lot" in page.inner_text("header")
        counts = [sum(row.get("grade") == grade for row in rows) for grade in ("A", "B", "C", "reject")]
        assert page.locator("button.tile b").all_inner_texts() == [*map(str, counts), "1"]
        page.wait_for_selector("#scatter .point")
        limits = page.evaluate("byId('scatter').layout.shapes.map(shape => [shape.x0, shape.y1])")
        assert limits == [[19.2, 52], [22.4, 39], [25.6, 32.5]]

        by_soh = [row["module_id"] for row in sorted(rows[:-1], key=lambda row: row["soh_pct"])]
        for first in (by_soh[:3], by_soh[:-4:-1]):
            page.click("#table th:has-text('SOH (%)')")
            assert shown(page)[:3] == first
        page.locator("#table tbody tr").last.scroll_into_view_if_needed()
        page.dispatch_event("#more", "click")
        assert (len(shown(page)), shown(page)[-1]) == (len(rows), "E1")

        page.click("button.tile:has-text('Grade B')")
        page.select_option("#source", "estimated")
        wanted = {
            row["module_id"] for row in rows[:-1] if (row["grade"], row["soh_source"]) == ("B", "estimated")
        }
        assert set(shown(page)) == wanted
        page.click("#held li:has-text('error') button")
        assert shown(page) == ["E1"]
        page.click("#table tbody tr")
        assert "No discharge curve" in page.inner_text("#detail")


def test_a_module_named_like_markup_shows_as_that_text_with_its_plots(report, rows, open_page):
    with open_page(report) as page:
        page.wait_for_selector("#scatter .point")
        page.evaluate("Plotly.Fx.hover('scatter', [{curveNumber: 0, pointNumber: 0}])")
        assert MARKUP in page.text_content(".hovertext")
        page.fill("#search", "<IMG")
        assert shown(page) == [MARKUP]
        page.click("#table tbody tr")
        assert (page.inner_text("#detail-name"), page.inner_text("#detail-reason")) == (MARKUP, BREAKOUT)
        curve, nyquist = page.eval_on_selector_all("#detail .figure", "plots => plots.map(plot => plot.data)")
        assert curve[0]["x"][-1] == pytest.approx(rows[0]["capacity_ah"])
        assert [trace["name"] for trace in nyquist] == ["Measured", "Fit"]
        assert min(nyquist[1]["x"]) == pytest.approx(450 * rows[0]["resistance_ohm"], rel=0.03)
        assert page.locator("img").count() == 0

        page.click("#certificate")
        page.wait_for_url("**/certificates/*")
        for url in (page.url, report.with_name("pick_list.html").as_uri()):
            page.goto(url)
            assert MARKUP in page.inner_text("body")
            assert page.locator("img").count() == 0


def test_a_lot_without_results_or_with_other_grades_still_opens(tmp_path, open_page):
    rows = [{"module_id": "1", "status": "graded", "grade": "reject", "reason": "swollen"}]
    grading = {"grades": {"<b>storage": {"min_soh_pct": 50}}}
    write_report(write_run(tmp_path, rows, grading=grading, source="files", reference_resistance_ohm=None))
    with open_page(tmp_path / "report.html") as page:
        assert page.locator("button.tile .name").all_inner_texts() == ["Grade <b>storage", "Reject"]
        assert "No pack was built" in page.inner_text("#pack-summary")
        assert "imulated" not in page.inner_text("body")
