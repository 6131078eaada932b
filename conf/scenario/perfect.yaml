# The forecast comes true.
name: perfect
bias: [1, 1]
factor: [1, 1]
demand_error: 0
