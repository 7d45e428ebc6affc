# One pouch cell of a 2013 Nissan Leaf.
name: Nissan Leaf cell
rated_ah: 33.1
v_min: 3.0
v_max: 4.2
series: 1
