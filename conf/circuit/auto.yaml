# One of these is chosen for the whole batch, by the Bayesian information criterion.
# "*" stands for every circuit of your own in --config-dir.
name: auto
candidates: [one_arc, film_rc, one_arc_wide, two_arc, two_arc_wide, three_arc_wide, "*"]
