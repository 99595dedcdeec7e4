# Not in sweep/slurm.yaml, which has to work with submitit's local launcher too, and that lacks the key.
defaults:
  - submitit_slurm
  - _self_

max_num_timeout: 3 # a job that times out is requeued, and resumes from its checkpoints
