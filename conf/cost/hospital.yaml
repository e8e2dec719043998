# The final size of the epidemic, the effort, and a surge above the capacity y_max.
_target_: popctrl.HospitalCost
c2: 0.01
c3: 100.0
y_max: 0.1
sigma_0: 3.0
final_size: every_step  # or last_step
susceptible: S
infected: I
control: prevention
