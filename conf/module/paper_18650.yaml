# The 18650 cell of Lee, Farooq, Khan and Choi (2020). The voltage limits are the usual ones for the chemistry.
name: 18650 cell, 2.85 Ah
rated_ah: 2.85
v_min: 3.0
v_max: 4.2
series: 1
