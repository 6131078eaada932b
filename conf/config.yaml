# The groups that every command takes.
defaults:
  - scenario: uncertain  # before the feeder, which may choose another
  - feeder: "141"
  - cluster: local
  - tracking: local
  - _self_
