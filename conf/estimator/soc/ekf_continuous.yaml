# An extended Kalman filter that integrates the continuous state equations.
method: ekf_continuous
