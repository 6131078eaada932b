# A network that imitates an MPC. solvers/learning/bfl/settings.py has the other keys.
name: bfl
