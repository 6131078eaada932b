# @package _global_
defaults:
  - override /feeder: "141"
  - override /scenario: paper
  - override /algo: cpo_paper
  - override /sweep: paper

algo:
  iterations: 3000
experiment:
  shortfalls: [0.15, 0.3]
