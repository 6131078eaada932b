# Days that no policy trained for: 0 to 160% of the forecast, and sudden lulls.
name: stress
bias: [0, 1.6]
factor: [0.75, 1.25]
lull_probability: 0.5
