# MATPOWER's case1197, whose file the benchmarks name: give feeder.network=PATH/case1197.m.
# 1,749 kW behind 22 distribution transformers. At full load the low-voltage ends fall to 0.92 p.u.
name: case1197
v_min_pu: 0.94
v_max_pu: 1.1
priority_cycle: [5, 1, 2, 1, 1, 2, 1, 5, 1, 2]
device_scale: 2
turbines:
  - {bus: 4, droop: true, q_max_kvar: 100, droop_pu: 0.03}
  - {bus: 9, droop: true, q_max_kvar: 100, droop_pu: 0.03}
  - {bus: 2}
  - {bus: 13}
  - {bus: 20}
  - {bus: 26}
  - {bus: 30}
storage: [{bus: 7}, {bus: 11}, {bus: 17}, {bus: 22}, {bus: 24}, {bus: 29}]
renewables: [{bus: 15}, {bus: 21}, {bus: 28}]
