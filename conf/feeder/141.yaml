# The paper's placement. Unscaled, its devices could carry about 5% of the load.
name: "141"
network: case141
device_scale: 14
turbines:
  - {bus: 3}
  - {bus: 51}
  - {bus: 56, droop: true}
  - {bus: 77}
  - {bus: 91, droop: true}
  - {bus: 123}
  - {bus: 138}
storage: [{bus: 16}, {bus: 41}, {bus: 77}, {bus: 83}, {bus: 124}, {bus: 139}]
renewables: [{bus: 12}, {bus: 43}, {bus: 88}]
