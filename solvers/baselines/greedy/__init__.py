"""The greedy rule: what an operator could do with a forecast and a power flow.

1. `budget` finds how far down the priorities the fuel, the charge and the forecast reach. It
   plays the `pool` of units through the spans of the `look_ahead`.
2. `rationing` turns that into each load's pickup, and `service` balances those with the outputs.
3. `dispatch` starts the sets that this needs, and shares the load among the units.
4. `caps` holds what the network carries, which `relief` finds from each broken limit's slopes.
5. `rule` repeats those steps, shares out the Q, and ends in the safety filter.
"""

from solvers.baselines.greedy.rule import Greedy

__all__ = ["Greedy"]
