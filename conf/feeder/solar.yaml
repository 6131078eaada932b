# Solar and a battery that forms the grid, with no turbine: the battery must last the night.
defaults:
  - _self_
  - override /scenario@_global_.scenario: solar

name: solar
network: island13
load_profile: island13
storage:
  - {bus: Plant, name: battery, droop: true, charge_max_kw: 700, discharge_max_kw: 700,
     q_max_kvar: 420, droop_pu: 0.03, charge_efficiency: 0.95, discharge_efficiency: 0.95,
     energy_min_kwh: 300, energy_max_kwh: 3000, energy_start_kwh: 1800}
renewables:
  - {bus: Field, name: pv, p_max_kw: 1200, q_max_kvar: 360}
