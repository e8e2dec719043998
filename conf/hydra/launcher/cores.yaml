# One job on each core of this machine. Needs popctrl[joblib].
defaults:
  - joblib

n_jobs: -1
