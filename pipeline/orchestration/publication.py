"""The end of a sweep in MLflow: test figures, the report, and the registered winner."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from envs.grid.feeder_record import fingerprint
from envs.simulation.plant import local_plant
from envs.simulation.rollout import rollout
from pipeline.config.search import describe
from pipeline.config.sweep_config import SweepConfig
from pipeline.evaluation.comparison import Comparison, Summary, summaries
from pipeline.orchestration.trial_search import TrialSearch
from pipeline.tracking import connection, registry, run_records
from pipeline.tracking.recorder import PARENT, Recorder, log_files
from pipeline.training.sweep_state import TrialRecord
from pipeline.training.validation import ValidationResult, Validator
from solvers.policies.policy import Policy

CONTEST_EPISODES = 256


@dataclass
class Publication:
    """A finished sweep's results. `run_id` and `is_best` are set once MLflow has them."""

    config: SweepConfig
    name: str
    trial_search: TrialSearch
    validator: Validator
    winner: TrialRecord
    policies: Mapping[str, Policy]  # the winner's as `policy`, and any of baselines
    comparison: Comparison
    study: Mapping[str, bytes] = field(default_factory=dict)  # more artifacts, by path
    run_id: str = ""
    is_best: bool = False

    def queue(self, recorder: Recorder) -> None:
        """Hand everything to the recorder."""
        from pipeline.report import render

        ours, *others = summaries(self.comparison)
        for summary in others:
            policy = self.policies.get(summary.controller)
            recorder.record(
                run_records.baseline_run(self.config, summary, policy, self.trial_search.origin)
            )
        report = render(self.comparison, self.trial_search.curves(), f"Sweep {self.name}")
        files = {f"figures/{name}.png": image for name, image in report.figures.items()}
        files |= {"report.html": report.html.encode(), **self.study}
        parent = run_records.sweep_run(self.config, self.name, "finished")
        tags = {
            "relight.winner": self.winner.name,
            "relight.recommended": describe(self.trial_search.recommendation().overrides),
        }
        parent = replace(parent, tags={**parent.tags, **tags}, history=[run_records.test_row(ours)])

        def publish() -> None:
            self._register_winner(recorder, ours, files)
            recorder.record(parent)  # last, so that a finished sweep is a complete one

        recorder.then(publish)

    def _register_winner(
        self, recorder: Recorder, summary: Summary, files: Mapping[str, bytes]
    ) -> None:
        from mlflow.entities import Metric, RunTag

        client, self.run_id = recorder.client, recorder.run_id(run_records.trial_key(self.winner))
        origin = {
            **run_records.trial_origin(self.winner, self.run_id),
            "test_score_ratio": round(summary.score_ratio.value, 5),
            "test_violations": sum(summary.violations.values()),
            "test_episodes": summary.episodes,
            **self.trial_search.origin,
        }
        policy = replace(self.policies["policy"], origin=origin)
        policy_files = run_records.policy_artifacts(policy)
        log_files(client, self.run_id, policy_files)
        log_files(client, recorder.run_id(PARENT), {**policy_files, **files})
        row, logged = run_records.test_row(summary), client.get_run(self.run_id).data.metrics
        metrics = [
            Metric(k, v, row.milliseconds, 0) for k, v in row.metrics.items() if k not in logged
        ]
        client.log_batch(self.run_id, metrics, tags=[RunTag("relight.winner", "true")])
        with connection.lock(self.config.tracking.uri):
            self.is_best = registry.register(client, self.run_id, policy, self._beats)

    def _beats(self, holder: Policy) -> bool:
        """Set both policies on the same validation episodes, however small this sweep was."""
        source = self.validator.source
        if fingerprint(holder.feeder) != fingerprint(source.feeder):
            return True  # the feeder has changed, and the holder cannot run on it
        plant = local_plant(source.feeder)
        scenarios = source.draw("validation", CONTEST_EPISODES, seed=0)
        typical = self.validator.bounds.mean() * CONTEST_EPISODES

        def rank(policy: Policy) -> tuple[bool, float]:
            episodes = rollout(plant, policy.controller(plant), scenarios).episodes()
            return ValidationResult.of(episodes, episodes.score.sum() / typical).rank

        return rank(self.policies["policy"]) > rank(holder)
