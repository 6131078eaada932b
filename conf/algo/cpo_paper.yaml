# Algorithm 1 as published. A null takes Table II's value for the feeder's size.
name: cpo_paper
iterations: 1000  # episodes
report_every: 50
gamma: 1.0
trust_region: null
window: 5
hidden: null
samples: null
fisher_period: 5
sigma_start: 0.3
sigma_floor: 0.02
