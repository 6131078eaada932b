# The IEEE 34-node feeder: give feeder.network=PATH/ieee34Mod1.dss.
# Two turbines with fixed set-points, far apart. Their phase currents and the voltage bind.
name: ieee34
priority_cycle: [1, 3, 1, 2, 1]
turbines:
  - {bus: 800, name: head, droop: true, p_max_kw: 600, q_max_kvar: 250, droop_pu: 0.03,
     ramp_up_kw_per_h: 6000, ramp_down_kw_per_h: 6000, fuel: 4300, fuel_per_kwh: 0.3,
     cost_per_kwh: 0.3}
  - {bus: 834, name: town, droop: true, p_max_kw: 600, q_max_kvar: 250, droop_pu: 0.03,
     ramp_up_kw_per_h: 6000, ramp_down_kw_per_h: 6000, fuel: 4300, fuel_per_kwh: 0.3,
     cost_per_kwh: 0.3}
storage:
  - {bus: 832, name: battery, charge_max_kw: 250, discharge_max_kw: 250, q_max_kvar: 150,
     charge_efficiency: 0.95, discharge_efficiency: 0.95,
     energy_min_kwh: 100, energy_max_kwh: 1500, energy_start_kwh: 1300}
renewables:
  - {bus: 848, name: wind, p_max_kw: 500, q_max_kvar: 200}
