# Count charge, and reset from the OCV predicted at each long rest. For a class of your own, see docs/plugins.md.
method: coulomb
count_error_pct: 1.0  # The error of the counted charge, from the current sensor and the capacity, in % of that charge.
initial_std_pct: null  # The standard deviation of a given initial SOC. By default 2 points, and 20 for a filter.
rest_s: 300.0  # For coulomb: the shortest rest whose predicted OCV may reset the count.
