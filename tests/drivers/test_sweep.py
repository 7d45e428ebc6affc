"""The excitation, the lock-in and the sweep, on a bare load with no driver."""

from dataclasses import replace

import numpy as np
import pytest
from bench_rig import Circuit, paper_unit
from hypothesis import given
from hypothesis import strategies as st

from battgrade.bench.channel import Abilities
from battgrade.bench.sweep import excitation
from battgrade.bench.sweep.excitation import ExcitationSettings, duration_s, plan, unit_cycle
from battgrade.bench.sweep.lockin import lock_in
from battgrade.bench.sweep.measure import measure_spectrum
from battgrade.errors import BenchFault, ConfigError
from battgrade.records import ModuleType, Spectrum, Trace

MODULE = ModuleType(rated_ah=32, v_min=12, v_max=16.8, series=4)
ABLE = Abilities(0, 0.01, 0.1, max_ac_current_a=10, max_rate_hz=5e4, block_s=1)
QUICK = ExcitationSettings(f_min_hz=1, f_max_hz=100)


class Player:
    """Plays on a load, and lets `spoil(time_s, response_v)` change the voltage."""

    def __init__(self, load, noise_v=2e-5, spoil=lambda time_s, volts: volts):
        self.load, self.noise_v, self.spoil = load, noise_v, spoil
        self.now_s, self.rng, self.peaks_v = 0.0, np.random.default_rng(0), []

    def __call__(self, waveform):
        exact = self.load.periodic(
            waveform.cycle_a, waveform.rate_hz, 0, len(waveform.cycle_a) * waveform.repeats
        )
        time_s, response_v = self.now_s + exact.time_s, exact.voltage_v - self.load.ocv_v
        self.now_s = time_s[-1]
        self.peaks_v.append(np.abs(response_v).max())
        volts = self.spoil(time_s, response_v) + self.rng.normal(0, self.noise_v, len(exact))
        yield Trace(time_s, exact.current_a, self.load.ocv_v + volts)


def errors(sweep, load):
    return np.abs(sweep.spectrum.z_ohm / load.impedance(sweep.spectrum.frequency_hz) - 1)


@given(
    kind=st.sampled_from(["stepped", "multisine"]),
    low=st.floats(-2, 2.5),
    decades=st.floats(0.2, 4),
    points=st.integers(1, 20),
)
def test_any_plan_falls_in_frequency_stays_in_band_and_avoids_hum(kind, low, decades, points):
    settings = ExcitationSettings(
        kind=kind, f_min_hz=10**low, f_max_hz=10 ** min(low + decades, 4), points_per_decade=points
    )
    tones = np.concatenate([burst.frequency_hz for burst in plan(settings)])
    assert np.all(np.diff(tones) < 0)
    assert settings.f_min_hz * 0.999 <= tones.min() and tones.max() <= settings.f_max_hz * 1.001
    assert np.abs(tones[:, None] - [50, 60, 100, 120, 150, 180]).min() > 2.99


def test_the_multisine_covers_the_published_band_within_a_minute_at_a_low_crest():
    bursts = plan(ExcitationSettings())
    assert bursts[0].frequency_hz[0] == pytest.approx(1000) and bursts[-1].frequency_hz[-1] == pytest.approx(
        0.1
    )
    assert duration_s(ExcitationSettings()) < 60
    for burst in bursts:
        in_phase = np.sqrt(2 * len(burst.harmonics))
        assert 1 / unit_cycle(burst, 5e4).std() < 0.52 * in_phase


@pytest.mark.parametrize("kind", ["stepped", "multisine"])
@pytest.mark.parametrize("mains_hz", [50.02, 59.97])
def test_a_sweep_from_10_mhz_is_right_despite_hum_and_drift(kind, mains_hz):
    def spoil(time_s, volts):
        return volts + 2e-3 * np.sin(2 * np.pi * mains_hz * time_s) + 0.02 * np.exp(-time_s / 2000)

    settings, load = (
        ExcitationSettings(kind=kind, f_min_hz=0.01, points_per_decade=5),
        paper_unit("paper_4s1p"),
    )
    player = Player(load, spoil=spoil)
    sweep = measure_spectrum(player, settings, MODULE, ABLE)
    assert errors(sweep, load).max() < 2e-3 and not sweep.poor
    assert player.now_s == pytest.approx(duration_s(settings))


@pytest.mark.parametrize("kind", ["stepped", "multisine"])
def test_the_amplitude_is_lowered_before_the_response_is_too_large(kind):
    load = Circuit(0.02, 0, [(0.3, 1.0, 1.0)], 0.01, 14.8)
    player = Player(load)
    sweep = measure_spectrum(player, ExcitationSettings(kind=kind, f_max_hz=100), MODULE, ABLE)
    assert 0.02 < sweep.response_v <= 0.04 and max(player.peaks_v) < 0.05


def test_an_inductive_load_is_played_again_more_gently():
    sweep = measure_spectrum(Player(Circuit(0.005, 2e-5)), ExcitationSettings(f_min_hz=1), MODULE, ABLE)
    assert sweep.response_v <= 0.04 and not sweep.poor


def test_the_signal_to_noise_ratio_predicts_the_scatter():
    load = paper_unit("paper_4s1p")
    sweep = measure_spectrum(Player(load, 2e-3), ExcitationSettings(kind="stepped"), MODULE, ABLE)
    scores = errors(sweep, load) / 10 ** (-sweep.spectrum.extra["snr_db"] / 20)
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3


def test_distortion_is_the_share_of_the_harmonics():
    phase = 2 * np.pi * np.arange(256) / 64
    trace = Trace(
        np.arange(256) / 640,
        np.sin(phase),
        np.sin(phase) + 0.03 * np.sin(2 * phase) + 0.04 * np.sin(3 * phase),
    )
    assert lock_in(trace, 64, (1,)).distortion_pct == pytest.approx(5)


@pytest.mark.parametrize(
    ("spoil", "noise_v", "word"),
    [
        (lambda time_s, volts: volts, 0.03, "signal-to-noise"),
        (lambda time_s, volts: volts + 10 * volts**2, 2e-5, "distortion"),
        (lambda time_s, volts: volts * (1 + time_s / 200), 2e-5, "drifted"),
    ],
)
def test_a_poor_sweep_is_repeated_and_says_why(spoil, noise_v, word):
    sweep = measure_spectrum(Player(paper_unit("paper_4s1p"), noise_v, spoil), QUICK, MODULE, ABLE)
    assert sweep.attempts == 2 and any(word in note for note in sweep.notes)


def test_a_repeat_that_is_good_is_kept_and_its_points_start_afresh():
    def spoil(time_s, volts):
        return volts * (1 + 0.1 * np.minimum(time_s / 10, 1))

    sizes = []
    player = Player(paper_unit("paper_4s1p"), spoil=spoil)
    sweep = measure_spectrum(player, QUICK, MODULE, ABLE, lambda spectrum: sizes.append(len(spectrum)))
    assert sweep.attempts == 2 and not sweep.poor and sweep.drift_pct < 0.1
    assert sizes[0] < sizes[1] == len(sweep.spectrum) and sizes[2:] == sizes[:2]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda block: block[:-1],
        lambda block: replace(block, current_a=0 * block.current_a),
        lambda block: replace(block, voltage_v=0 * block.voltage_v + 14),
        lambda block: replace(block, voltage_v=np.nan * block.voltage_v),
    ],
)
def test_missing_samples_or_signals_are_a_bench_fault(spoil):
    player = Player(paper_unit("paper_4s1p"))
    with pytest.raises(BenchFault):
        measure_spectrum(lambda waveform: map(spoil, player(waveform)), QUICK, MODULE, ABLE)


@pytest.mark.parametrize(
    ("keys", "abilities", "word"),
    [
        ({"amplitude_a": 11}, ABLE, "amplitude_a"),
        ({"f_max_hz": 2e4}, ABLE, "f_max_hz"),
        ({"offset_a": 5, "kind": "stepped", "f_min_hz": 0.01}, ABLE, "of the charge"),
        ({}, replace(ABLE, max_ac_current_a=0), "no source"),
        ({}, replace(ABLE, correction=Spectrum(np.array([1.0, 100.0]), np.ones(2, complex))), "correction"),
    ],
)
def test_what_a_channel_cannot_play_is_refused(keys, abilities, word):
    with pytest.raises(ConfigError, match=word):
        excitation.largest_amplitude_a(ExcitationSettings(**keys), MODULE, abilities)
