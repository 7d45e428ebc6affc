# The 4S1P module of Lee, Farooq, Khan and Choi (2020). The voltage limits are the usual ones for the chemistry.
name: 4S1P module, 32 Ah
rated_ah: 32
v_min: 12.0
v_max: 16.8
series: 4
