"""Reading and checking a feeder and a sweep's problem, before any work starts."""
