"""The features and the decoder of format version 1, for stored policies and `Relight-v0`.

They are frozen, and run forward only: they do not follow the plant's devices when those change.

Real power lives in slots: one per unit, then embedded generation, then all loads together
(as a negative injection). The droop units move as one, in the first one's slot.

1. `limits` gives each slot its range, and the output that would spread its energy evenly.
2. The action moves each slot from there: that is its wish.
3. `balance` closes the gap between supply and demand plus losses, in a fixed order.
4. `balance` then shares the load among the buses, and the reactive power among the units.

Steps 3 and 4 repeat with the exact power flow until the losses settle.
"""
