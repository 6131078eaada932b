"""The end of a sweep in MLflow: test figures, the report, and the registered winner."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from envs.simulation.plant import local_plant
from pipeline.checking.problem import Problem
from pipeline.config.search import describe
from pipeline.evaluation.comparison import Comparison, Summary, summaries
from pipeline.evaluation.tables import small_tables
from pipeline.orchestration.safety_warning import SafetyWarning
from pipeline.orchestration.trial_search import TrialSearch
from pipeline.tracking import connection, registry, run_records, trial_table
from pipeline.tracking.best_alias import AliasDecision, Candidate, settle_alias
from pipeline.tracking.recorder import PARENT, Recorder, log_files
from pipeline.training.sweep_state import TrialRecord
from pipeline.training.validation import ValidationResult, Validator
from solvers.policies.policy import Policy

WINNER, WARNING = "relight.winner", "relight.warning"  # tags


@dataclass
class Publication:
    """A finished sweep's results. `run_id`, `alias` and `link` are set once MLflow has them."""

    problem: Problem
    name: str
    trial_search: TrialSearch
    validator: Validator
    winner: TrialRecord
    policies: Mapping[str, Policy]  # the winner's as `policy`, and any of baselines
    comparison: Comparison
    warning: SafetyWarning | None
    missed_target: str = ""  # a `target_warning`
    study: Mapping[str, bytes] = field(default_factory=dict)  # more artifacts, by path
    run_id: str = ""
    alias: AliasDecision | None = None
    link: str = ""  # to the table of its trials

    @property
    def warnings(self) -> list[str]:
        """What the terminal, the report and the card begin with."""
        return [text for text in (self.missed_target, self.warning and self.warning.text) if text]

    def queue(self, recorder: Recorder) -> None:
        """Hand everything to the recorder."""
        from pipeline.report import render

        config, search = self.problem.config, self.trial_search
        ours, *others = summaries(self.comparison)
        for summary in others:
            policy = self.policies.get(summary.controller)
            recorder.record(run_records.baseline_run(config, summary, policy, search.origin({})))
        for name, error in self.comparison.failures.items():
            recorder.record(run_records.failed_baseline_run(config, name, error))
        warning = " ".join(self.warnings)
        report = render(self.comparison, search.curves(), f"Sweep {self.name}", warning)
        files = {f"figures/{name}.png": image for name, image in report.figures.items()}
        files |= {
            "report.html": report.html.encode(),
            **small_tables(self.comparison),
            **self.study,
        }

        def publish() -> None:
            self.run_id = recorder.run_id(run_records.trial_key(self.winner))
            self._log_winner(recorder, ours)
            self._log_order(recorder, others)
            policy = replace(self.policies["policy"], origin=self._origin(ours))
            policy_files = run_records.policy_artifacts(policy)
            log_files(recorder.client, self.run_id, policy_files)
            log_files(recorder.client, recorder.run_id(PARENT), {**policy_files, **files})
            with connection.lock(config.tracking.uri):
                version = registry.register(recorder.client, self.run_id, policy)
                self.alias = settle_alias(recorder.client, self._candidate(policy, version))
            # Last, so that a finished sweep is a complete one.
            recorder.record(run_records.sweep_run(config, self.name, "finished"))

        recorder.then(publish)

    def _origin(self, summary: Summary) -> dict[str, Any]:
        """Return the facts on the winner's card."""
        origin = {
            **run_records.trial_origin(self.winner, self.run_id),
            "test_score_ratio": _card_ratio(summary),
            "test_violations": sum(summary.violations.values()),
            "test_episodes": summary.episodes,
        }
        if summary.survival.target is not None:
            chance = [round(figure, 5) for figure in summary.survival.chance]
            origin["test_survival"], origin["test_survival_interval"] = chance[0], chance[1:]
            origin["test_survival_episodes"] = summary.survival.episodes
        if self.warnings:
            origin["warning"] = " ".join(self.warnings)
        if self.warning:
            origin["filtered_test_score_ratio"] = _card_ratio(self.warning.filtered)
            origin["filtered_test_violations"] = sum(self.warning.filtered.violations.values())
        return origin | self.trial_search.origin(self.winner.overrides)

    def _log_winner(self, recorder: Recorder, summary: Summary) -> None:
        """Tag both runs, and log the test figures. A resumed sweep may have a new winner."""
        from mlflow.entities import Metric, RunTag

        client, parent = recorder.client, recorder.run_id(PARENT)
        row = run_records.test_row(summary, self.warning.filtered if self.warning else None)
        recommended = describe(self.trial_search.recommendation().overrides)
        warning = {WARNING: " ".join(self.warnings)} if self.warnings else {}
        for run_id, tags in (
            (self.run_id, {WINNER: "true"}),
            (parent, {"relight.recommended": recommended, WINNER: self.winner.name}),
        ):
            run = client.get_run(run_id)
            replaced = run.data.tags.get(WINNER, tags[WINNER]) != tags[WINNER]
            step = len(client.get_metric_history(run_id, "test/episodes")) if replaced else 0
            if WARNING in run.data.tags and not warning:
                client.delete_tag(run_id, WARNING)
            metrics = [
                Metric(key, value, row.milliseconds, step)
                for key, value in row.metrics.items()
                if replaced or key not in run.data.metrics
            ]
            # The sweep's winner may change, and a logged curve cannot, so only the trial has it.
            if run_id != parent and "test/survival" not in run.data.metrics:
                metrics += [
                    Metric(key, value, each.milliseconds, each.step)
                    for each in run_records.survival_rows(summary)
                    for key, value in each.metrics.items()
                ]
            client.log_batch(run_id, metrics, tags=[RunTag(*t) for t in (warning | tags).items()])

    def _log_order(self, recorder: Recorder, baselines: Sequence[Summary]) -> None:
        """Log what depends on who won, where it is new or has changed, and save the table."""
        ranking = self.trial_search.ranking()
        figures = {
            run_records.trial_key(record): (trial_table.RANK, float(place))
            for place, record in enumerate(ranking, 1)
        }
        for each in baselines:
            if each.difference and not math.isnan(each.difference.value):
                figures[each.controller] = ("test/difference", each.difference.value)
        client = recorder.client
        for run in recorder.search():
            run_id, tags = run.info.run_id, run.data.tags
            if run.info.lifecycle_stage != "active":
                continue
            if tags.get(WINNER) == "true" and run_id != self.run_id:
                client.delete_tag(run_id, WINNER)
            key, value = figures.get(tags["relight.key"], (None, 0.0))
            if key and not math.isclose(run.data.metrics.get(key, math.inf), value, abs_tol=1e-9):
                step = len(client.get_metric_history(run_id, key)) if key in run.data.metrics else 0
                client.log_metric(run_id, key, value, step=step)
        algo, searched = self.problem.config.algo, self.problem.search.space
        shown = [f"algo.{key}" for key in ("gamma", "trust_region") if hasattr(algo, key)]
        columns = dict.fromkeys([*shown, *searched])
        targeted = self.validator.for_target is not None
        self.link = trial_table.save_view(
            client, recorder.experiment_id, recorder.sweep_id, columns, targeted
        )

    def _candidate(self, policy: Policy, version: str) -> Candidate:
        config, fixed = self.problem.config, self.problem.search.fixed
        keys = {key for key in (*config.given, *fixed) if key.startswith("feeder.")}
        changes_the_end = config.scenario.duration is None and any(
            key.lstrip("~") == "scenario.duration" for key in config.given
        )
        altered = bool(keys - {"feeder.name"}) or changes_the_end
        violations = self._known_violations(policy)
        return Candidate(
            policy, self.run_id, version, self.validator, violations, altered, config.promote
        )

    def _known_violations(self, policy: Policy) -> ValidationResult:
        assert self.winner.best is not None
        if self.winner.best.violations or not self.warning:
            return self.winner.best
        scenarios = self.comparison.scenarios
        on_test = Validator(self.validator.source, scenarios, np.ones(scenarios.size))
        return on_test.validate(policy, local_plant(self.comparison.feeder))


def _card_ratio(summary: Summary) -> float | None:
    ratio = summary.score_ratio.value
    return None if math.isnan(ratio) else round(ratio, 5)
