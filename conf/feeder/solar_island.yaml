# A small diesel set, a big battery and solar: the night's energy binds here.
defaults:
  - _self_
  - override /scenario@_global_.scenario: solar

name: solar_island
network: island13
load_profile: island13
turbines:
  - {bus: Plant, name: diesel, droop: true, p_max_kw: 180, q_max_kvar: 135, droop_pu: 0.03,
     ramp_up_kw_per_h: 1800, ramp_down_kw_per_h: 1800, fuel: 300, fuel_per_kwh: 0.28,
     cost_per_kwh: 0.3}
storage:
  - {bus: Field, name: battery, charge_max_kw: 450, discharge_max_kw: 450, q_max_kvar: 270,
     charge_efficiency: 0.95, discharge_efficiency: 0.95,
     energy_min_kwh: 200, energy_max_kwh: 2000, energy_start_kwh: 1200}
renewables:
  - {bus: Field, name: pv, p_max_kw: 1200, q_max_kvar: 360}
