# The 4S7P module of Lee, Farooq, Khan and Choi (2020). The voltage limits are the usual ones for the chemistry.
name: 4S7P module, 19.95 Ah
rated_ah: 19.95
v_min: 12.0
v_max: 16.8
series: 4
