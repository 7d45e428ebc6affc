# The pouch cell of Lee, Farooq, Khan and Choi (2020). The voltage limits are the usual ones for the chemistry.
name: Pouch cell, 32 Ah
rated_ah: 32
v_min: 3.0
v_max: 4.2
series: 1
