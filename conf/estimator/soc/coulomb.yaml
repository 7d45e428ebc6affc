# Count charge, and reset from the OCV predicted at each long rest.
method: coulomb
