# An SQLite file in the current folder, where a plain `mlflow ui` finds it.
uri: sqlite:///mlflow.db
