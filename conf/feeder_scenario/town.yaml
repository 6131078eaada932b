# The town's outage. These keys hold under any scenario that does not set them.
duration: {median_hours: 37, p90_hours: 160}
shape: solar
start_hour: any
demand_error: 0.08
