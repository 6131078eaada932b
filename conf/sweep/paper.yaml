# The paper's study: each discount over seeds, against its MPC and a BFL that imitates it.
search: grid
space:
  algo:
    gamma: [0.8, 0.9, 1.0]
  seed: [0, 1, 2]
screening_episodes: 64
baselines: [mpc, bfl, mpc_budget]
bfl: {teacher: mpc}
