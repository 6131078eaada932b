# The groups of pipeline.sweep.
defaults:
  - config
  - algo: cpo
  - sweep: default
  - _self_
  - experiment: null
