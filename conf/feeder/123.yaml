# The unbalanced IEEE 123-node feeder. Phase 1 has the most load, so a forming unit's current on
# that phase binds while its three-phase rating still has room.
name: "123"
network: ieee123
priority_cycle: [1, 3, 1, 2, 1]
turbines:
  - {bus: 149, name: diesel, droop: true, p_max_kw: 1200, q_max_kvar: 450, droop_pu: 0.03,
     ramp_up_kw_per_h: 12000, ramp_down_kw_per_h: 12000, fuel: 8000, fuel_per_kwh: 0.28,
     cost_per_kwh: 0.3}
  - {bus: 105, name: gas, droop: true, p_max_kw: 500, q_max_kvar: 200, droop_pu: 0.03,
     ramp_up_kw_per_h: 5000, ramp_down_kw_per_h: 5000, fuel: 3600, fuel_per_kwh: 0.3,
     cost_per_kwh: 0.2}
storage:
  - {bus: 60, name: battery, droop: true, charge_max_kw: 500, discharge_max_kw: 500,
     q_max_kvar: 200, droop_pu: 0.03, charge_efficiency: 0.95, discharge_efficiency: 0.95,
     energy_min_kwh: 300, energy_max_kwh: 4000, energy_start_kwh: 3600}
renewables:
  - {bus: 48, name: wind_48, p_max_kw: 600, q_max_kvar: 200}
  - {bus: 80, name: wind_80, p_max_kw: 600, q_max_kvar: 200}
