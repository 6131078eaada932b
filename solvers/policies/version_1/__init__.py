"""The decoder: turns any action into a command that keeps the device limits and balances.

Real power lives in slots: one per unit, then embedded generation, then all loads together
(as a negative injection). The droop units move as one, in the first one's slot.

1. `limits` gives each slot its range, and the output that would spread its energy evenly.
2. The action moves each slot from there: that is its wish.
3. `balance` closes the gap between supply and demand plus losses, in a fixed order.
4. `balance` then shares the load among the buses, and the reactive power among the units.

Steps 3 and 4 repeat with the exact power flow until the losses settle. Each step records its
derivatives, which `adjoint` chains. Policies store weights for this layout and these scales,
so a change to either needs a new policy format version.
"""
