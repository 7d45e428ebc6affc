# An extended Kalman filter on the discrete state equations.
method: ekf
