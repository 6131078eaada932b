# The weak grid: voltage limits bind here.
name: "33"
network: case33bw
device_scale: 12
turbines:
  - {bus: 1, q_max_kvar: 70, droop: true}
  - {bus: 2, q_max_kvar: 70}
  - {bus: 19, q_max_kvar: 70}
storage:
  - {bus: 3, q_max_kvar: 70}
  - {bus: 24, q_max_kvar: 70}
renewables: [{bus: 22}, {bus: 25}]
priority_cycle: [5, 1, 2, 1, 1, 2, 1, 5, 1, 2]
