# The final size of the epidemic, the effort, and a surge above the capacity y_max.
_target_: popctrl.HospitalCost
c2: 0.01  # the weight of the squared prevention
c3: 100.0  # the weight of the infections above the capacity
y_max: 0.1  # the hospitals' capacity, as a share of the population
sigma_0: 3.0  # the basic reproduction number, from which the final size follows
final_size: every_step  # counts the final size at `every_step`, or only at the `last_step`
susceptible: S  # the model's name for the susceptible
infected: I  # the model's name for the infected
control: prevention  # the model's name for the prevention
