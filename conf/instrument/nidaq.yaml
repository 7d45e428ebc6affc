# The impedance instrument of Lee, Farooq, Khan and Choi (2020), with example gains: a Howland pump of 2 A peak to
# peak, a 0.1 Ω shunt and a 1:4 divider. Copy this file, describe your own bench as in docs/wiring.md, and run with
# instrument=your_bench.yaml. DC steps need a `power_stage`.
driver: nidaq
channels:
  "1":
    source: {line: Dev1/ao0, amps_per_volt: 0.2, max_a: 1}
    current: {line: Dev1/ai0, per_volt: 10, range_v: 0.2}
    voltage: {line: Dev1/ai1, per_volt: 4, range_v: 5}
