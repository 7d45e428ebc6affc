# battgrade grade protocol=examples/protocol/three_levels.yaml batch.size=4
name: three_levels
steps:
  - repeat:  # A capacity test, and a second one for a module that falls short of 80 %.
      times: 2
      until_soh_pct: 80
      steps:
        - charge: {c_rate: 1}
        - hold: {until_c: 0.05}
        - rest: {duration_s: 600}
        - discharge: {c_rate: 0.5}
  - go_to_soc: {soc_pct: 90, c_rate: 1}
  - repeat:  # A spectrum and a pulse at 70, 50 and 30 %, or a little lower on a worn module.
      times: 3
      steps:
        - discharge: {c_rate: 1, amount_pct: 17}
        - rest: {duration_s: 1800, settle_mv: 5}
        - sweep: {f_min_hz: 0.1}
        - pulse: {c_rate: -1, duration_s: 10, rest_s: 30}
