# The IEEE 37-node feeder without bus 775. The paper gives no placement: this one is ours.
name: "36"
network: ieee37
load_scale: 0.1
turbines:
  - {bus: 702, droop: true}
  - {bus: 708}
storage: [{bus: 704}, {bus: 710}]
renewables: [{bus: 707}, {bus: 711}]
