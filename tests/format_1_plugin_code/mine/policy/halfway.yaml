_target_: leaky.Halfway
