# The groups that every command takes.
defaults:
  - optional feeder_scenario@scenario: ${feeder}  # a bundled feeder's keys for any scenario
  - scenario: uncertain  # before the feeder, which may choose another
  - feeder: "141"
  - cluster: local
  - tracking: local
  - _self_
