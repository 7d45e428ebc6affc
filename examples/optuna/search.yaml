# Looks for the circuit and the fit settings that leave the least residual. It needs the `optuna` extra:
#   battgrade --config-dir examples/optuna -cn search input=outputs/RUN out=outputs/search
defaults:
  - grade
  - override hydra/sweeper: optuna
  - _self_

objective: residual_pct
prefect: {enabled: false}

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 6
    sampler: {seed: 0}
    params:
      circuit: one_arc,film_rc,two_arc
      fit.drop_outliers: true,false
