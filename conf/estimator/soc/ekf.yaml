# An extended Kalman filter on the discrete state equations. It corrects a count, and so has that one's settings too.
defaults: [coulomb, _self_]
method: ekf
noise_v: 0.003  # For the filters: the voltage's noise per cell, with what the model misses at rest.
