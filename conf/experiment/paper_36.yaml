# @package _global_
defaults:
  - override /feeder: "36"
  - override /scenario: paper
  - override /algo: cpo_paper
  - override /sweep: paper

algo:
  iterations: 1000
experiment:
  shortfalls: [0.15, 0.3]
