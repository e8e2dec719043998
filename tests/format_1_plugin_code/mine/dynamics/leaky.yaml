_target_: leaky.Leaky
