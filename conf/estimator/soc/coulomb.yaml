# Count charge, and reset from the OCV predicted at each long rest.
method: coulomb
# Under load nothing corrects the first value, so it is taken to be a known one.
initial_std_pct: 2
