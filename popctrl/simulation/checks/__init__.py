"""The checks around a run. Each refuses, warns or notes, and none changes a state, a control or a cost.

Before a run:

- `threads`: no other thread is playing the policy;
- `secrecy`: the policy neither needs nor holds what the scenario hides;
- `preflight`: a user's models and costs suit the use that this run makes of them.

After a run, or after a search in hindsight:

- `recheck`: those models and costs are sound at the states that were really visited;
- `policy_trials`: a user's policy keeps its replicates, and its runs, apart;
- `searches` and `unbounded`: how the policy's searches ended, and whether the cost has a gradient and a minimum;
- `signs`: where a count went below zero, or was held at zero;
- `final_state`: whether the state after the last step passes a ceiling or a floor that had held;
- `risk`: whether more replicates passed a ceiling or a floor than `limits.risk` accepts.
"""
