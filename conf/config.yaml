# The one config that `mfsindy train`, `mfsindy discover` and `mfsindy.discover()` compose.
defaults:
  - _self_
  - dataset: burgers
  - fidelity: single
  - kernel: se
  - library: default
  - method: joint
  - trainer: default
  - logger: wandb
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# Whatever is null is chosen from the data; docs/noise.md explains each key.
measurement:
  noise: null # its kinds, as in [white, slow]
  hold: null # inputs that are held from each sample to the next
  angles: null # wrapped angles
  low_shares: null # for each lower fidelity level: field, set-up, nothing or auto

# What is known of the law; docs/laws.md explains each key.
law:
  equations: null # as in ['I_t = b*S*I - g*I + ?']
  params: null # numbers to fit, as in [b, 'K=2:0..10']
  per_run: null # those that differ from run to run
  initial: null # known starts, as in ['S=760']
  observe: null # as in ['y = a + b']
  conserve: null # as in ['S + I + R']
  discrete: null # true for a map

seed: 0
overwrite: false # replace an earlier result in the output folder
checkpoint: null # an earlier output folder whose trained surrogates are used again
report: true # write report.html

hydra:
  output_subdir: null # the folder gets the resolved config.yaml instead
  job:
    name: mfsindy
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}
  sweep:
    dir: multirun/${first_of:${hydra.runtime.choices.experiment},${hydra.runtime.choices.dataset}}
    # Named by the overrides, so that a rerun finds its finished jobs even if the sweep has grown.
    subdir: ${job_name:${hydra.overrides.task}}
  help:
    app_name: mfsindy train
    header: "mfsindy train [OVERRIDES] [-m]: run a discovery from Hydra configs, as in experiment=lorenz seed=3"
    footer: "--config-dir DIR adds your own configs. --hydra-help lists Hydra's flags."
