# One 2S2P module of a 2013 Nissan Leaf.
name: Nissan Leaf module
rated_ah: 65
v_min: 6.0
v_max: 8.4
series: 2
