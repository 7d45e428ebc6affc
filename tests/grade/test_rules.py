import pytest

from battgrade import presets
from battgrade.grading.intake import best_for_appearance
from battgrade.grading.rules import judge
from battgrade.grading.table import GradeTable

TABLE = GradeTable.parse(presets.load("grading", "default"))


@pytest.mark.parametrize(
    ("figures", "reason"),
    [
        ({"soh_pct": 80.0}, "A: SOH 80.0 %, no limit missed"),
        ({"soh_pct": 74.2}, "B: SOH 74.2 %, below 80 %"),
        ({"soh_pct": 79.996}, "B: SOH 79.996 %, below 80 %"),
        ({"soh_pct": 59.0, "soh_source": "estimated"}, "reject: estimated SOH 59.0 %, below 60 %"),
        ({"soh_pct": 91.0, "imbalance_mv": 130.0}, "C: cell imbalance 130.0 mV, above 120 (SOH 91.0 %)"),
        (
            {"soh_pct": 91.0, "resistance_ratio": 2.2},
            "B: resistance 2.2 times the reference, above 2 (SOH 91.0 %)",
        ),
        ({"soh_pct": 75.0, "appearance": "Scratched"}, "B: SOH 75.0 %, below 80 %; appearance 'Scratched'"),
        ({"self_discharge_mv_per_day": 9.0}, "reject: self-discharge 9.0 mV a day, above 5"),
    ],
)
def test_the_reason_names_what_kept_a_module_from_the_next_grade(figures, reason):
    verdict = judge(figures, TABLE)
    assert (verdict.grade, verdict.reason) == (reason.split(":")[0], reason)


def test_without_an_soh_nothing_but_a_reject_is_certain():
    assert judge({"imbalance_mv": 130.0}, TABLE) is None


@pytest.mark.parametrize(
    ("text", "grade"),
    [
        (" OK ", "A"),
        ("No damage", "A"),
        ("minor scratches", "B"),
        ("good, one dent", "C"),
        ("Leak at the terminal", "reject"),
        ("ok but swollen", "reject"),
        ("not ok", None),
        ("no swelling", None),
        ("purple", None),
    ],
)
def test_appearance_counts_by_its_worst_word_and_is_never_guessed(text, grade):
    assert best_for_appearance(text, TABLE) == grade
