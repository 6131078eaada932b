defaults: ["141", _self_]

name: 141_priority
priority_cycle: [5, 1, 2, 1, 1, 2, 1, 5, 1, 2]
