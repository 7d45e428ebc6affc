import pytest

from battgrade import presets
from battgrade.errors import ConfigError
from battgrade.grading.remarks import best_for_appearance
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
        (
            {"soh_pct": 85.0, "imbalance_loss_pct": 7.0},
            "B: capacity lost to imbalance 7.0 %, above 5 (SOH 85.0 %)",
        ),
        ({"self_discharge_mv_per_day": 9.0}, "reject: self-discharge 9.0 mV a day, above 5"),
    ],
)
def test_the_reason_names_what_kept_a_module_from_the_next_grade(figures, reason):
    verdict = judge(figures, TABLE)
    assert (verdict.grade, verdict.reason) == (reason.split(":")[0], reason)


def test_without_an_soh_nothing_but_a_reject_is_certain():
    assert judge({"imbalance_mv": 130.0}, TABLE) is None


def test_a_remark_limits_the_grade():
    verdict = judge({"soh_pct": 75.0}, TABLE, [("B", "appearance 'Scratched'")])
    assert verdict.reason == "B: SOH 75.0 %, below 80 %; appearance 'Scratched'"


@pytest.mark.parametrize("limits", [(0.85, 0.75, 0.65), (0.85, 70, 60), (1, 0)])
def test_a_table_in_fractions_is_refused(limits):
    with pytest.raises(ConfigError, match="looks like a fraction"):
        GradeTable.parse(
            {"grades": {f"G{n}": {"min_soh_pct": pct} for n, pct in enumerate(limits)}}, "grading."
        )


def test_the_default_words_apply_to_a_table_of_ones_own_unless_replaced():
    grades = {"Premium": {"min_soh_pct": 83}, "Standard": {"min_soh_pct": 72}}
    table = GradeTable.parse({"grades": grades})
    assert [best_for_appearance(text, table) for text in ("ok", "scuffed", "dented", "swollen")] == [
        "Premium",
        "Standard",
        "Standard",
        "reject",
    ]
    assert GradeTable.parse(table.model_dump()) == table
    grades["Premium"]["appearance"], grades["Standard"]["appearance"] = ["tiptop"], ["corroded", "2"]
    table = GradeTable.parse({"grades": grades, "rejected_appearance": ["red tag"]})
    texts = ("tiptop", "corroded", "2", "tiptop, red tag", "ok", "swollen", "not tiptop")
    assert [best_for_appearance(text, table) for text in texts] == [
        "Premium",
        "Standard",
        "Standard",
        "reject",
        None,
        None,
        None,
    ]


def test_an_unknown_required_check_is_refused_with_the_known_ones():
    with pytest.raises(ConfigError, match=r"'hipot'.*insulation, imbalance, self_discharge"):
        GradeTable.parse(TABLE.model_dump() | {"required": ["Self-discharge", "hipot"]}, "grading.")
