# A grid, with every baseline. A space may name any config key.
search: grid
space:
  seed: [0, 1]
algo_space:
  cpo:
    algo:
      gamma: [0.8, 0.9, 1.0]
      trust_region: [20, 50, 100]
  cpo_paper:
    algo:
      gamma: [0.8, 0.9, 1.0]
      trust_region: 0.03  # several times as quick as Table II's, which sweep=paper keeps
      iterations: 200
  bfl:
    algo:
      learning_rate: [0.001, 0.003]
  ppo:
    algo:
      gamma: [0.95, 1.0]
