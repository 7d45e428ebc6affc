# Three 2013 Nissan Leaf modules in series, 6S2P.
name: Nissan Leaf string of three modules
rated_ah: 65
v_min: 18.0
v_max: 25.2
series: 6
