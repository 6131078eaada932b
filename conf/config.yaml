# The groups that every command takes.
defaults:
  - feeder: "141"
  - scenario: uncertain
  - cluster: local
  - tracking: local
  - _self_
