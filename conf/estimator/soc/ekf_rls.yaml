# The discrete filter, with R0 and an RC pair followed by recursive least squares.
method: ekf_rls
