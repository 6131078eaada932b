# A coastal town after a hurricane, whose hospital must stay on. Fuel is in litres.
# Its outage is in feeder_scenario/town.yaml.
defaults:
  - _self_
  - override /scenario@_global_.scenario: storm

name: town
network: town
load_profile: town
critical: {loads: [Hospital], hours: 72, probability: 0.99}
turbines:
  - {bus: Plant, name: diesel, droop: true, p_max_kw: 400, p_min_kw: 120, q_max_kvar: 300,
     droop_pu: 0.03, ramp_up_kw_per_h: 4000, ramp_down_kw_per_h: 4000, fuel: 3500,
     fuel_per_kwh: 0.25, idle_fuel_per_h: 12, cost_per_kwh: 0.3}
storage:
  - {bus: Plant, name: battery, droop: true, charge_max_kw: 500, discharge_max_kw: 500,
     q_max_kvar: 350, droop_pu: 0.03, charge_efficiency: 0.95, discharge_efficiency: 0.95,
     energy_min_kwh: 200, energy_max_kwh: 2000, energy_start_kwh: 1600}
renewables:
  - {bus: Solar, name: pv, p_max_kw: 1200, q_max_kvar: 390}
