"""The guard, which combines policies as experts.

`guarded` is the policy. `experts` builds the experts, `counterfactual_states` follows where each would be by itself,
and `weights` weighs them. The weights come from a projection, and are not exponential, so that they can be exactly 0. A
guard that is not needed then changes nothing.
"""
