# The published capacity test, then a sweep and a pulse at a set SOC. Other protocols change what they need of this one.
# A part that is null is left out. For a protocol that is a list of steps, see two_tier.yaml.
name: full
intake_s: 20  # How long the resting voltage is read at intake.
sample_period_s: 5  # The longest time between samples of a charge, discharge or rest.

short_test:  # A few minutes on the module as it arrives. Calibrations learn from it.
  excitation:
    kind: multisine  # `stepped` plays one sine at a time, as published; `multisine` a decade at once, faster.
    f_min_hz: 0.1  # The lowest frequency.
    f_max_hz: 1000.0  # The highest frequency.
    points_per_decade: 10  # Frequencies per decade. A multisine has fewer in its lowest decade.
    amplitude_c_rate: 0.1  # The largest peak current, lowered to what the channel and max_response_mv allow.
    amplitude_a: null  # The largest peak current in amperes, in place of amplitude_c_rate.
    offset_a: 0.0  # A steady current under the excitation, for a source that works in one direction only.
    max_response_mv: 10.0  # The peak voltage response per cell that the amplitude is lowered to stay under.
    periods: 3  # The fewest whole periods that are measured.
    settling_periods: 1  # Periods played and left out before those.
    min_measure_s: 1.0  # The least time for which a sine is measured; twice this for a multisine.
    min_snr_db: 30.0  # A sweep is poor if over a tenth of its points have a lower signal-to-noise ratio.
    max_distortion_pct: 3.0  # A sweep is poor if over a tenth of its points have more distortion.
    max_drift_pct: 2.0  # A sweep is poor if the middle frequency's impedance changes by more during it.
    repeats: 1  # How often a poor sweep is repeated.
  pulses: [{c_rate: -1}, {c_rate: 1}]  # Each as {c_rate, duration_s, rest_s}. Positive charges.

curve: null  # After the short test, a steady current that stops once the grade is known. See adaptive.yaml.
staged: false  # Give the capacity test only to the modules that the short test cannot decide.
audit_pct: 5  # The share of decided modules that get the capacity test all the same.

capacity:  # Charge, hold, rest and discharge, after Lee, Kim, Kim and Choi (2009).
  charge_c: 1.0  # The C-rate of charges, and of moves between SOC levels.
  taper_c: 0.05  # The hold at the top voltage ends at this C-rate.
  rest:
    duration_s: 7200  # The rest's length, or its longest if it may end early.
    settle_mv: null  # End early once the predicted OCV's interval is this narrow, per cell.
  discharge_c: 0.2  # The C-rate of the discharge.
  tail_c: null  # At the cut-off, hold the voltage until the current has fallen to this C-rate.
  allowance_pct: 0.3  # How far this test's capacity may be from the published test's. It widens the interval.
max_cycles: 1  # Repeat the capacity test while it is below the rating, up to this many cycles, and keep the largest.

soc_pct: [40]  # The SOC levels at which a module rests, is swept and is pulsed.
rest: {duration_s: 10800}  # Before each level's sweep, as in Lee, Farooq, Khan and Choi (2020).
excitation: {kind: stepped}  # Each level's sweep. It has the keys and the other defaults of the short test's.
pulses: [{c_rate: -1, rest_s: 60}]  # The pulses at each level, each as {c_rate, duration_s, rest_s}.

storage_soc_pct: [20, 50]  # The window in which every module leaves.
