# The short test, then a charge that stops as soon as the grade is known. The undecided go on into staged.yaml's capacity test.
defaults: [staged, _self_]
name: adaptive
curve:  # Without a calibration it runs to its end on every module, and the run learns one.
  c_rate: 1.0  # Positive charges. A charge is also the start of the capacity test, so an undecided module loses no time.
  duration_s: 1800  # Its longest. The voltage limit also ends it.
