"""What holds modules back, what was not checked, and the cells, in the report and on the certificate."""

import json

import pytest
from report_runs import graded_modules, write_cells, write_run

from battgrade.report.lot import causes
from battgrade.report.lot.attention import findings
from battgrade.report.lot.figures import capacity_against_resistance
from battgrade.report.lot.folder import Batch
from battgrade.report.lot.page import write_report

STAYED_ON = (
    "The source of channel 2 stayed on after it was switched off. Have it repaired before the next run."
)
LOT_WARNING = "Resistance was neither graded nor matched. Add spectra, or four-wire readings in the manifest."
REASONS = (
    "Its tests disagree: {n}-a.csv gave {ah} Ah and {n}-b.csv gave 21.3 Ah. Test it again, or remove the wrong file.",
    "Its appearance, 'mark number {n}', was not understood. Look at the module, and correct the manifest.",
    "It has no complete discharge ({n}.csv: it stopped at {ah} V). Discharge it from full to the cut-off.",
)


def doubtful_lot(folder, held=60):
    rows = graded_modules(held + 20)
    for n, row in enumerate(rows[:held]):
        row |= {"status": "needs_test", "grade": None, "reason": REASONS[n % 3].format(n=n, ah=25 + n / 10)}
    rows[-1] |= {
        "status": "error",
        "grade": None,
        "reason": "the run stopped before this module was finished",
    }
    return write_run(
        folder,
        rows,
        warnings=[STAYED_ON, LOT_WARNING],
        lot_warnings=[LOT_WARNING],
        notes=[
            f"The sheet 'Page {n}' of lot.xlsx was not used. Remove it, or name its columns."
            for n in range(9)
        ],
        skipped=[{"file": f"lot/{n}.jpg", "reason": f"{n}.jpg: it holds no measurement"} for n in range(30)],
    )


def test_like_causes_are_said_once_and_no_held_module_is_left_out(tmp_path):
    error, *lines = causes.held(Batch(doubtful_lot(tmp_path)))
    assert error.title == "M080: error" and error.text.startswith("The run stopped")
    assert [list(line.rows) for line in lines] == [list(range(first, 60, 3)) for first in range(3)]
    assert lines[0].text == f"For example, M001: {REASONS[0].format(n=0, ah=25.0)}"


def test_a_few_held_modules_each_keep_their_own_words(tmp_path):
    lines = causes.held(Batch(doubtful_lot(tmp_path, held=4)))[1:]
    assert [line.text for line in lines] == [REASONS[n % 3].format(n=n, ah=25 + n / 10) for n in range(4)]


def test_every_cause_is_whole_on_the_first_screen_and_the_bench_comes_first(tmp_path, open_page):
    write_report(doubtful_lot(tmp_path))
    with open_page(tmp_path / "report.html") as page:
        page.set_viewport_size({"width": 1400, "height": 900})
        lines = page.locator("#first li").all()
        assert STAYED_ON in lines[0].inner_text() and len(lines) == 8
        for line in lines:
            box = line.bounding_box()
            assert box["y"] + box["height"] < 900
            assert line.locator("div").evaluate("text => text.scrollWidth <= text.clientWidth")
        assert LOT_WARNING in page.inner_text("#about-lot") and "30 files" in page.inner_text("#about-lot")
        page.click("#held li:has-text('appearance') button")
        assert page.locator("#table tbody tr").count() == 20
        page.click("#attention li:has-text('rejected') button")
        assert set(page.locator("#table tbody .badge").all_inner_texts()) == {"Reject"}


def test_the_plot_has_one_kind_of_resistance_and_the_rest_is_reported(tmp_path):
    rows = [row | {"grade": "A"} for row in graded_modules(6)]
    rows[0] |= {"resistance_source": "step"}
    rows[1] |= {"resistance_source": None, "resistance_ohm": None}
    batch = Batch(write_run(tmp_path, rows))
    plot = capacity_against_resistance(batch)
    assert sorted(row for trace in plot["data"] for row in trace["customdata"]) == [2, 3, 4, 5]
    assert "current pulse" in plot["layout"]["yaxis"]["title"]["text"]
    said = {found.title: list(found.rows) for found in findings(batch, [])}
    assert said["Resistance was not matched for 1 module"] == [1]
    assert said["1 module with a resistance of another kind"] == [0]


def test_the_cells_and_the_checks_are_in_the_report_the_certificate_and_the_record(tmp_path, open_page):
    rows = graded_modules(2)
    rows[0] |= {
        "not_checked": "appearance, self_discharge",
        "insulation_mohm": 550.0,
        "cell_fault": "unbalanced",
    }
    rows[0] |= {"recoverable_ah": 3.25, "recoverable_low_ah": 3.0, "recoverable_high_ah": 3.5}
    write_report(write_cells(write_run(tmp_path, rows), rows[:1], series=12))
    with open_page(tmp_path / "report.html") as page:
        page.wait_for_selector("#scatter .point")
        page.click("#table tbody tr:has-text('M001')")
        page.wait_for_selector("#detail .across .bars")
        room, left, marks = page.evaluate("document.querySelector('.across .figure').data")
        assert room["x"] == list(range(1, 13)) and marks["x"] == [2]
        assert (room["y"][1], left["y"][1]) == pytest.approx((4.0, 0.0), abs=0.02)
    with open_page(tmp_path / "certificates" / "M001.html") as page:
        text = " ".join(page.inner_text("body").split())
        assert "Not checked: appearance, self-discharge." in text and "550 MΩ" in text
        assert "3.25 Ah 90 % interval 3.00 to 3.50 Ah" in text and "unbalanced: cell 2" in text
        assert page.get_attribute(".cells path[stroke='#d9a520']", "d").count("M") == 11
    assert 'class="cells"' not in (tmp_path / "certificates" / "M002.html").read_text(encoding="utf-8")
    record = json.loads((tmp_path / "records" / "M001.json").read_text(encoding="utf-8"))
    assert (record["recoverable_ah"], record["insulation_mohm"]) == (3.25, 550.0)
