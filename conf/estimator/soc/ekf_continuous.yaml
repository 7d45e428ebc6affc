# An extended Kalman filter that integrates the continuous state equations. It has the settings of the discrete one.
defaults: [ekf, _self_]
method: ekf_continuous
