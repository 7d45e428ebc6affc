# The line was drawn through the simulated demo lot. Draw your own through modules that you have measured.
_target_: resistance_line.ResistanceLine
frequency_hz: 1
new_ohm: 0.0068  # The real part at 100 % SOH.
pct_per_ohm: 4250
error_pct: 7  # Nine in ten of those modules lie this close to the line.
