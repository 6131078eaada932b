# EPRI's circuit 5, with 1,379 loads behind service transformers: give
# feeder.network=PATH/Master_ckt5.dss. With fuel for its rating, the voltage binds.
name: epri_ckt5
priority_cycle: [1, 3, 1, 2, 1]
turbines:
  - {bus: _mdv_sub_1_lsb, name: gas, droop: true, p_max_kw: 3500, q_max_kvar: 1100, droop_pu: 0.03,
     ramp_up_kw_per_h: 35000, ramp_down_kw_per_h: 35000, fuel: 24500, fuel_per_kwh: 0.3,
     cost_per_kwh: 0.2}
storage:
  - {bus: 63707, name: battery, droop: true, charge_max_kw: 1200, discharge_max_kw: 1200,
     q_max_kvar: 400, droop_pu: 0.03, charge_efficiency: 0.95, discharge_efficiency: 0.95,
     energy_min_kwh: 600, energy_max_kwh: 7200, energy_start_kwh: 6400}
renewables:
  - {bus: 8081, name: wind, p_max_kw: 2500, q_max_kvar: 800}
