# The problem of NREL's rlc4clr (Zhang et al., IEEE Trans. Power Systems, 2023), for its main.dss.
# See benchmarks/rlc4clr.py.
name: rlc4clr
network: main.dss
network_units: "off"  # the file's generators stand for the units below
steps: 71
step_hours: 0.08333333333333333
leeway: 0
shed_penalty: 100
priorities: {"671": 1, 634a: 1, 634b: 0.9, 634c: 0.85, "645": 0.8, "646": 0.8, "692": 0.75,
             675a: 0.7, 675b: 0.65, 675c: 0.5, "611": 0.45, "652": 0.4, 670a: 0.3, 670b: 0.3,
             670c: 0.2}
turbines:  # as near to a slack with no ramp as a droop unit comes
  - {bus: 650, droop: true, p_max_kw: 400, q_max_kvar: 300, droop_pu: 0.001,
     impedance_pu: [0.0001, 0.001], ramp_up_kw_per_h: 48000, ramp_down_kw_per_h: 48000,
     fuel: 1200, fuel_per_kwh: 1, cost_per_kwh: 0}
storage:
  - {bus: 632, charge_max_kw: 250, discharge_max_kw: 250, q_max_kvar: 60, charge_efficiency: 0.95,
     discharge_efficiency: 0.9, energy_min_kwh: 160, energy_max_kwh: 1250, energy_start_kwh: 1000}
renewables:
  - {bus: 680, name: pv_gen, p_max_kw: 300, q_max_kvar: 60}
  - {bus: 675, name: wind_gen, p_max_kw: 400, q_max_kvar: 60}
