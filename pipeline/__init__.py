"""Commands and orchestration: the only place for Hydra, Ray and MLflow."""
