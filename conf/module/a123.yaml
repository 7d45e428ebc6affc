# An A123-type LFP cell.
name: A123 LFP cell
rated_ah: 2.5
v_min: 2.0
v_max: 3.6
series: 1
