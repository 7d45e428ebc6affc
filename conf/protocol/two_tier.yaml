# Sorting and grading after UL 1974, as H.-C. Chung applied it (Scientific Data 8, 165, 2021). It takes about two days.
# battgrade claims no compliance with the standard. docs/protocols.md describes the steps.
name: two_tier
intake_s: 60  # The incoming voltage is watched for a minute.
short_test: {}  # Not in the standard. Its three minutes give the spectrum, and the resistance that packs are matched on.
allowance_pct: 3.0  # A worn module gives up to this much less at 0.5C than in the published test.
steps:
  # Capacity.
  - &charge {charge: {c_rate: 0.5}}
  - &hold {hold: {until_c: 0.05}}
  - &rest {rest: {duration_s: 3600}}
  - discharge: {c_rate: 0.5}
  - *rest
  # Two-tier resistance, at 85 % SOC and below 20 %.
  - *charge
  - *hold
  - *rest
  - discharge: {c_rate: 0.2, until_soc_pct: 85}
  - discharge: {c_rate: 1, duration_s: 100}
  - discharge: {c_rate: 0.5, until_soc_pct: 20}
  - *rest
  - discharge: {c_rate: 0.2, duration_s: 1000}
  - discharge: {c_rate: 1, duration_s: 100}
  - *rest
  # A cycle at normal load.
  - *charge
  - *hold
  - *rest
  - discharge: {c_rate: 0.5}
  - *rest
  # A cycle at maximum load.
  - *charge
  - *hold
  - *rest
  - discharge: {c_rate: 1}
  - *rest
  # Self-discharge: the voltage 5 minutes, an hour and a day after a full charge.
  - *charge
  - *hold
  - rest: {duration_s: 86400}
  # Not in the standard: a module is stored and shipped part charged.
  - go_to_soc: {soc_pct: 40, c_rate: 0.5}
  - rest: {duration_s: 600}
