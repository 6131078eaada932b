# The IEEE 13-node feeder: give feeder.network=PATH/IEEE13Nodeckt.dss.
# A diesel set that starts and stops, and a battery. Their phase currents bind.
name: ieee13
priority_cycle: [1, 3, 1, 2, 1]
turbines:
  - {bus: 632, name: diesel, droop: true, p_max_kw: 1600, p_min_kw: 400, q_max_kvar: 700,
     droop_pu: 0.03, ramp_up_kw_per_h: 16000, ramp_down_kw_per_h: 16000, fuel: 10500,
     fuel_per_kwh: 0.25, idle_fuel_per_h: 40, cost_per_kwh: 0.3}
storage:
  - {bus: 671, name: battery, droop: true, charge_max_kw: 600, discharge_max_kw: 600,
     q_max_kvar: 300, droop_pu: 0.03, charge_efficiency: 0.95, discharge_efficiency: 0.95,
     energy_min_kwh: 300, energy_max_kwh: 3600, energy_start_kwh: 3200}
renewables:
  - {bus: 680, name: wind, p_max_kw: 900, q_max_kvar: 300}
  - {bus: 675.2, name: wind_phase_2, p_max_kw: 150, q_max_kvar: 50}
