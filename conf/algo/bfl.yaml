# A network that imitates an MPC. solvers/bfl/settings.py has the other keys.
name: bfl
