# The suite of `popctrl benchmark`. A group has popctrl's policies, written as in `baselines`, and its problems.
# The first policy must be a plain name, and each must be able to play every problem of its group.
#
# A problem has a name that no other has, and these fields:
#   overrides  as on the command line. Nothing in them may depend on the main policy, so an adversary needs `against`.
#   random     false if neither the problem nor a policy of its group draws anything. Those policies then play it once.
#   policies   further policies that suit this problem alone, such as a rule in its own states.
#   quick      true if it is part of --quick.

draws: 20
quick_draws: 5

# The figure has one mark for each of these lists, at the best of its policies. Any other policy has a mark of its own.
shared_marks:
  gpc_simplex; on R^n, gpc: [gpc_simplex, gpc]
  the best fixed rule: [uniform, idle, full_prevention, lqr]

groups:
  Epidemics:
    policies: &epidemic
      [guarded, planner, gpc_simplex, &adaptive "{gpc_simplex:{optimizer:adaptive}}", best_response, uniform, idle, full_prevention]
    problems:
      sir calm: {overrides: experiment=sir disturbance=none, random: false, quick: true}
      sir noisy: {overrides: experiment=sir disturbance=uniform}
      sir_imports calm: {overrides: experiment=sir_imports disturbance=none, random: false}
      sir_imports: {overrides: experiment=sir_imports}
      sir_random_noise: {overrides: experiment=sir_random_noise}
      hospital calm: {overrides: experiment=hospital disturbance=none, random: false}
      hospital noisy: {overrides: experiment=hospital disturbance=uniform, quick: true}
      hospital_tuned calm: {overrides: experiment=hospital_tuned disturbance=none, random: false}
      hospital_tuned noisy: {overrides: experiment=hospital_tuned disturbance=uniform}

  Wrong model:
    policies: *epidemic
    problems:
      sir beta=0.35 calm: {overrides: experiment=sir model.beta=0.35 disturbance=none, random: false}
      sir beta=0.35 noisy: {overrides: experiment=sir model.beta=0.35 disturbance=uniform}
      sir beta=0.65 calm: {overrides: experiment=sir model.beta=0.65 disturbance=none, random: false}
      sir beta=0.65 noisy: {overrides: experiment=sir model.beta=0.65 disturbance=uniform}
      hospital beta=0.21: {overrides: experiment=hospital model.beta=0.21, random: false}
      hospital beta=0.39: {overrides: experiment=hospital model.beta=0.39, random: false, quick: true}

  Finite populations, reports, held decisions:
    policies: *epidemic
    problems:
      sir population=1000: {overrides: experiment=sir population=1000}
      sir by reports:
        overrides: >-
          experiment=sir population=10000
          observation=reports observation.new=[I] observation.reporting=0.5 observation.delay=7
      sir hold=7 calm: {overrides: experiment=sir limits.hold=7, random: false, quick: true}
      sir hold=7 noisy: {overrides: experiment=sir limits.hold=7 disturbance=uniform}
      hospital population=1000: {overrides: experiment=hospital population=1000}
      hospital by reports:
        overrides: >-
          experiment=hospital population=10000
          observation=reports observation.new=[I] observation.reporting=0.5 observation.delay=7
      hospital hold=7 calm: {overrides: experiment=hospital limits.hold=7, random: false}
      hospital hold=7 noisy: {overrides: experiment=hospital limits.hold=7 disturbance=uniform}

  Games:
    policies: [guarded, planner, gpc_simplex, *adaptive, best_response, uniform, idle]
    problems:
      rps calm: {overrides: experiment=rps disturbance=none, random: false}
      rps noisy: {overrides: experiment=rps disturbance=uniform, quick: true}
      rps_random_cost calm: {overrides: experiment=rps_random_cost disturbance=none}
      rps_random_cost noisy: {overrides: experiment=rps_random_cost disturbance=uniform}

  Linear systems on the simplex:
    policies: [guarded, planner, gpc_simplex, *adaptive, gpc_simplex_theory, best_response, uniform, idle]
    problems:
      simplex_lds calm: {overrides: experiment=simplex_lds disturbance=none, random: false}
      simplex_lds: {overrides: experiment=simplex_lds, quick: true}
      lower_bound_simplex calm: {overrides: experiment=lower_bound_simplex disturbance=none, random: false}
      lower_bound_simplex: {overrides: experiment=lower_bound_simplex}

  Linear systems on R^n:
    policies: [guarded, planner, gpc, lqr, best_response, uniform, idle]
    problems:
      lds calm: {overrides: experiment=lds disturbance=none, random: false}
      lds: {overrides: experiment=lds, random: false, quick: true}
      lds noise=1: {overrides: experiment=lds disturbance.noise=1}
      lower_bound_lds calm: {overrides: experiment=lower_bound_lds disturbance=none, random: false}
      lower_bound_lds: {overrides: experiment=lower_bound_lds}

  Small models under noise:  # mpc, dp and the tuned rule are told the cost in advance
    policies: [guarded, planner, mpc, dp, best_response, uniform, idle]
    problems:
      reed:
        overrides: experiment=reed
        policies: [&escapement "{rule:{label:tuned_rule,controls:{harvest:'max(0,1-e/stock)'},tune:{e:[0.01,1]}}}"]
        quick: true
      tipping_point: {overrides: experiment=tipping_point, policies: [*escapement]}
      cage:
        overrides: experiment=cage
        policies:
          - gpc_simplex
          - "{rule:{label:tuned_rule,controls:{release:'where(carriers<enough,amount,0)'},tune:{enough:[0,1],amount:[0,0.15]}}}"
