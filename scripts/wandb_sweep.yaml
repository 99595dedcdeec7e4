# A W&B sweep: `wandb sweep scripts/wandb_sweep.yaml`, then `wandb agent` with the id that it prints.
method: bayes
metric:
  name: objective # needs no true equation
  goal: minimize
parameters:
  kernel:
    values: [se, matern, rq]
  method.stwls.eta:
    distribution: log_uniform_values
    min: 0.0001
    max: 0.3
command:
  - ${env}
  - mfsindy
  - train
  - experiment=burgers
  - method=paper
  - logger.mode=online
  - ${args_no_hyphens}
