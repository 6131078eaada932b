"""MLflow: the connection, the runs and the model registry."""
