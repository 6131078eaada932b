# Two short trials, to see the whole path work.
search: grid
space:
  seed: [0, 1]
algo_space:
  cpo:
    algo: {iterations: 10, report_every: 5, plans: 2}
  cpo_paper:
    algo: {iterations: 4, report_every: 2}
  bfl:
    algo: {iterations: 40, report_every: 20, episodes: 4, episodes_per_shard: 2}
  ppo:
    algo: {iterations: 2, report_every: 1}
validation_episodes: 2
screening_episodes: 32
test_episodes: 4
survival_episodes: 128
baselines: []
