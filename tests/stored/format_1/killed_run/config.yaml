out: killed
input: null
instrument:
  driver: simulated
  channels: 1
  speed: 6000.0
  lot:
    soh_pct:
    - 55.0
    - 95.0
    arrival_soc_pct:
    - 20.0
    - 50.0
    defect_share: 0.1
    defects:
    - weak_cell
    - high_resistance
    - leak
    - deep_discharge
    looseness_pct: 2.15
    ambient_c: 25.0
  noise:
    bits: 16
    noise_lsb: 1.0
    hum_uv: 150.0
    mains_hz: 50.0
    drift_uv: 200.0
  faults: []
batch:
  size: 2
  manifest: null
  earlier_run: null
  retest: []
  retries: 2
  retry_delay_s: null
  swap_wait_h: 72.0
module:
  name: 18650 cell, 2.85 Ah
  rated_ah: 2.85
  v_min: 3.0
  v_max: 4.2
  series: 1
  resistance_ohm: null
  ocv: null
  alpha: null
  beta: null
protocol:
  name: full
  intake_s: 20.0
  short_test: null
  staged: false
  audit_pct: 5.0
  capacity:
    charge_c: 1.0
    taper_c: 0.05
    rest:
      duration_s: 600.0
      settle_mv: null
    discharge_c: 0.2
    tail_c: null
    allowance_pct: 0.3
  max_cycles: 1
  soc_pct:
  - 40.0
  rest:
    duration_s: 7200.0
    settle_mv: 20.0
  excitation:
    kind: multisine
    f_min_hz: 1.0
    f_max_hz: 1000.0
    points_per_decade: 10
    amplitude_c_rate: 0.1
    amplitude_a: null
    offset_a: 0.0
    max_response_mv: 10.0
    periods: 3
    settling_periods: 1
    min_measure_s: 1.0
    min_snr_db: 30.0
    max_distortion_pct: 3.0
    max_drift_pct: 2.0
    repeats: 1
  pulses:
  - c_rate: -1.0
    duration_s: 10.0
    rest_s: 60.0
  storage_soc_pct:
  - 20.0
  - 50.0
  sample_period_s: 60.0
circuit:
  name: two_arc
  topology: L0-R0-p(R1,CPE1)-p(R2,CPE2)-W0
  parameters:
    L0: l_h
    R0: r_s_ohm
    R1: r_sei_ohm
    CPE1:
    - q_sei
    - n_sei
    R2: r_ct_ohm
    CPE2:
    - q_dl
    - n_dl
    W0: sigma_w
  bounds: {}
  fixed: {}
  keep_order: true
  arcs_in_band: false
  candidates: []
fit:
  max_residual_pct: 2.0
  max_drift_pct: 3.0
  max_outlier_pct: 3.0
  min_hz: null
  max_hz: null
  drop_outliers: false
  threads: null
estimator:
  soc:
    method: coulomb
    initial_std_pct: null
    count_error_pct: 1.0
    noise_v: 0.003
    rest_s: 300.0
    memory_s: 1800.0
  soh:
    method: capacity
    recorded_error_pct: 0.5
    reference_c_rate: 0.2
    reference_temperature_c: 25.0
calibration: null
grading:
  grades:
    A:
      min_soh_pct: 80.0
      max_resistance_ratio: 2.0
      max_resistance_ohm: null
      max_imbalance_mv: 80.0
      max_self_discharge_mv_per_day: 2.0
      appearance:
      - ok
      - good
      - clean
      - fine
      - normal
      - intact
      - pass
      - no damage
      - undamaged
    B:
      min_soh_pct: 70.0
      max_resistance_ratio: 2.5
      max_resistance_ohm: null
      max_imbalance_mv: 120.0
      max_self_discharge_mv_per_day: 3.0
      appearance:
      - scratched
      - scuffed
      - dirty
      - worn
    C:
      min_soh_pct: 60.0
      max_resistance_ratio: 3.5
      max_resistance_ohm: null
      max_imbalance_mv: 200.0
      max_self_discharge_mv_per_day: 5.0
      appearance:
      - dented
  rejected_appearance:
  - damaged
  - swollen
  - swelling
  - bulging
  - leaking
  - leakage
  - cracked
  - punctured
  - crushed
  - broken
  - burnt
  - melted
  - corroded
  - corrosion
  - bad
  - fail
  - ng
  min_insulation_mohm: 1.0
  min_rest_fraction: 0.85
  max_rest_fraction: 1.02
  max_misgrade_pct: 2.0
pack:
  series: 2
  parallel: 2
  max_resistance_spread_pct: 10.0
  max_capacity_spread_pct: null
  max_voltage_spread_pct: null
  same_grade: false
life:
  end_soh_pct: 70.0
  fleet: null
  fleet_rated_ah: null
confidence_pct: 90.0
seed: 0
limits:
  overvoltage_mv: 50.0
  undervoltage_mv: 250.0
  max_c_rate: 3.0
  max_temperature_c: 50.0
  min_charge_temperature_c: 0.0
  max_rise_k: 20.0
  max_rise_k_per_min: 3.0
  max_charge_pct: 130.0
  max_step_h: 30.0
  max_hold_h: 5.0
  current_tolerance_pct: 5.0
  allow_no_watchdog: false
  allow_unmonitored_charge: false
analysis:
  engine: threads
  workers: null
  address: null
dry_run: false
