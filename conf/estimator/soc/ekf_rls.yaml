# The discrete filter, with R0 and an RC pair followed by recursive least squares.
defaults: [ekf, _self_]
method: ekf_rls
memory_s: 1800.0  # For ekf_rls: how long the parameters remember, in seconds of varying current.
