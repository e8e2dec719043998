# One Slurm task for each job. Needs popctrl[slurm].
defaults:
  - submitit_slurm

cpus_per_task: 1
mem_gb: 4
timeout_min: 60
max_num_timeout: 23  # a job that runs out of time is requeued and resumed, for up to a day in all
array_parallelism: 64
