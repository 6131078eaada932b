"""Train restoration policies in parallel, compare them with baselines, and record all in MLflow.

usage: python -m pipeline.sweep [key=value ...]

choose (a name, or the path of your own YAML file)
  +feeder=141          36, 141, 141_priority, 33, 123, solar, solar_island, weak_diesel, town;
                       your own feeder: docs/own-feeders.md
  scenario=uncertain   perfect, paper, stress, solar, storm, or measured with scenario.file=FILE
  algo=cpo             cpo_paper, bfl, ppo
  sweep=default        smoke (under a minute), large (500 trials, stopped early)
  cluster=local        existing, with cluster.address=ADDRESS cluster.storage=FOLDER_OR_S3_URI
  tracking=local       mlflow.db in this folder; or tracking.uri=http://HOST:PORT
  experiment=NAME      paper_36, paper_141: the paper's study

control
  name=TEXT            name the sweep
  resume=true          go on with it after Ctrl-C or a crash
  promote=true         make the winner the best policy of a feeder that you have changed for good
  warm_start=DIR       begin from a pulled policy
  --cfg                print every key with its value, and stop

examples
  python -m pipeline.sweep +feeder=36 sweep=smoke
  python -m pipeline.sweep +feeder=141 algo.gamma=1 'sweep.baselines=[greedy]'
  python -m pipeline.sweep +feeder=33 'sweep.space.algo.damping=[0.03,0.1]'
  python -m pipeline.sweep +feeder=my_feeder.yaml feeder.steps=72
  python -m pipeline.sweep +feeder=town scenario.duration.median_hours=24 feeder.critical.hours=96

Afterwards: mlflow ui, python -m pipeline.pull, python -m pipeline.evaluate.
To try a feeder first: python -m pipeline.check. All keys: docs/configuration.md.
"""

from pipeline.cli import command  # isort: skip

from pipeline.config.sweep_config import SweepConfig


def main(config: SweepConfig) -> int:
    """Check everything, and only then load Ray and MLflow."""
    from pipeline.checking.problem import read_problem
    from pipeline.cluster.placement import check_this_machine

    feeder = None
    if config.resume:
        from pipeline.orchestration.resumption import resumed_config, stored_feeder

        config = resumed_config(config)
        feeder = stored_feeder(config)
    problem = read_problem(config, feeder)
    check_this_machine(config.cluster)
    from pipeline.orchestration.stages import run_sweep

    return run_sweep(problem)


if __name__ == "__main__":
    command.run(main, SweepConfig, __doc__)
