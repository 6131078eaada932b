# Dark nights and an arc by day, under clouds that differ from day to day.
name: solar
shape: solar
bias: [0.6, 1.2]
factor: [0.8, 1.2]
