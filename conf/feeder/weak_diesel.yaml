# Long rural lines from a diesel plant with fuel to spare: the voltage binds here.
name: weak_diesel
network: rural20
load_profile: rural20
turbines:
  - {bus: 1, name: diesel, droop: true, p_max_kw: 2000, q_max_kvar: 1500, droop_pu: 0.03,
     ramp_up_kw_per_h: 12000, ramp_down_kw_per_h: 12000, fuel: 9000, fuel_per_kwh: 0.28,
     cost_per_kwh: 0.3}
storage:
  - {bus: 7, name: battery, charge_max_kw: 60, discharge_max_kw: 60, q_max_kvar: 35,
     energy_min_kwh: 24, energy_max_kwh: 240, energy_start_kwh: 180}
renewables:
  - {bus: 13, name: wind, p_max_kw: 200, q_max_kvar: 60}
