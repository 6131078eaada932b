# The IEEE 37-node feeder, which has three wires: give feeder.network=PATH/ieee37.dss.
# A turbine and a battery form the grid. The unbalance binds, at the 2% of EN 50160.
name: ieee37
priority_cycle: [1, 3, 1, 2, 1]
unbalance_max: 0.02
turbines:
  - {bus: 701, name: gas, droop: true, p_max_kw: 1300, q_max_kvar: 650, droop_pu: 0.03,
     ramp_up_kw_per_h: 13000, ramp_down_kw_per_h: 13000, fuel: 8800, fuel_per_kwh: 0.3,
     cost_per_kwh: 0.2}
storage:
  - {bus: 709, name: battery, droop: true, charge_max_kw: 400, discharge_max_kw: 400,
     q_max_kvar: 200, droop_pu: 0.03, charge_efficiency: 0.95, discharge_efficiency: 0.95,
     energy_min_kwh: 200, energy_max_kwh: 2400, energy_start_kwh: 2100}
renewables:
  - {bus: 720, name: wind_720, p_max_kw: 450, q_max_kvar: 150}
  - {bus: 738, name: wind_738, p_max_kw: 450, q_max_kvar: 150}
