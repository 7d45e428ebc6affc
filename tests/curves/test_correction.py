import pytest

from battgrade.cycling.correction import to_reference
from battgrade.records import ModuleType

PLAIN = ModuleType(rated_ah=10, v_min=3, v_max=4.2)
KNOWN = PLAIN.model_copy(update={"alpha": [(0.2, 0.96), (1, 1), (2, 1.1)], "beta": [(0, 1.2), (25, 1)]})


def corrected(c_rate, temperature_c, module=KNOWN, reference_c_rate=0.2):
    return to_reference(9.0, c_rate, temperature_c, module, reference_c_rate, 25.0)


def test_a_fast_cold_test_is_raised_and_says_so():
    capacity_ah, note = corrected(-1.5, 12.5)
    assert capacity_ah == pytest.approx(9 * 1.05 / 0.96 * 1.1)
    assert (
        note
        == "capacity was corrected from 1.5C to 0.2C (+9.4 %) and corrected from 12.5 °C to 25 °C (+10.0 %)"
    )


def test_nothing_to_correct():
    assert corrected(2, 0, PLAIN) == (9, None)
    assert corrected(0.1995, 25.4) == (9, None)


def test_nothing_is_extrapolated():
    capacity_ah, note = corrected(3, 0)
    assert capacity_ah == pytest.approx(9 * 1.2)
    assert "not corrected from 3C to 0.2C, since module.alpha covers only 0.2 to 2C" in note
    capacity_ah, note = corrected(1, 25, reference_c_rate=0.05)
    assert capacity_ah == 9 and "not corrected" in note


@pytest.mark.parametrize("unknown", [None, float("nan")])
def test_an_unknown_temperature_is_said(unknown):
    assert corrected(0.2, unknown) == (
        9,
        "capacity was not corrected for temperature, which was not recorded",
    )
