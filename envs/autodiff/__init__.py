"""Compiles a small numpy function, with its gradient, from one traced call.

A step of a policy is hundreds of operations on arrays of a few entries. numpy and torch spend
microseconds of overhead on each, which would be most of a decision and of an update. So such a
function is written once, in plain numpy; `tracing` records the scalar operations that it performs,
and `tape` runs them forward or in reverse, in one compiled loop.
"""
