# Actual output is the forecast times a daily bias times a factor per step and unit.
name: uncertain
bias: [0.6, 1.1]
factor: [0.75, 1.25]
