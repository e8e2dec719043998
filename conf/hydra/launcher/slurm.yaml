# One Slurm task for each job. Needs popctrl[slurm].
defaults:
  - submitit_slurm

cpus_per_task: 1
mem_gb: 4
timeout_min: 60
array_parallelism: 64
