"""The trials of a sweep: proposing them, following them, and ranking them."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from pipeline.checking.problem import Problem, changes_the_plant, read_source
from pipeline.cli.progress import Progress
from pipeline.cluster.placement import Placement
from pipeline.config.search import Overrides, trial_config
from pipeline.evaluation.comparison import Curve
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.run_records import trial_run
from pipeline.training.sweep_state import SweepState, TrialRecord
from pipeline.training.trial import Assignment, Row, Shared
from pipeline.training.validation import ValidationResult

FRESH_SEEDS = 1_000_000  # finalists' seeds start here, clear of those that people search


@dataclass(frozen=True)
class SettingsResult:
    """Settings without the seed, and how their trials did together."""

    overrides: Overrides
    standing: ValidationResult  # the mean over seeds; violations are summed
    seeds: int


class TrialSearch:
    """Holds each trial's record; of an ended trial's history, only the validations."""

    def __init__(
        self, problem: Problem, sweep_state: SweepState, recorder: Recorder, progress: Progress
    ) -> None:
        self._problem, self._sweep_state = problem, sweep_state
        self._recorder, self._progress = recorder, progress
        self.origin = {"sweep": sweep_state.name, **problem.origin()}
        self.records: dict[int, TrialRecord] = {}
        self._counted: dict[int, float] = defaultdict(float)
        for record in sweep_state.trials():
            self.records[record.number] = record
            if record.ended:
                self._publish(record)
        left = problem.search.size - sum(r.ended and not r.finalist for r in self.records.values())
        if left:
            progress.add("trials", left)

    def run(self, shared: Shared, placement: Placement, scratch: Path) -> None:
        """Run what is left of the search, then of its finalists."""
        from pipeline.training import tuning

        config, size = self._problem.config, self._problem.search.size
        where = (shared, config.cluster, placement, scratch)
        if not all(self._has_ended(number) for number in range(size)):
            past = [self._reports(record) for record in self.records.values() if record.ended]
            scheduler = tuning.early_stopping(past) if config.sweep.early_stopping else None
            tuning.run_trials(self._searched(), self._changed, *where, scheduler)

        seeds = range(FRESH_SEEDS, FRESH_SEEDS + config.sweep.finalist_seeds)
        best = self._recipes(finalists=False)[: config.sweep.finalists]
        rounds = [recipe.overrides | {"seed": seed} for recipe in best for seed in seeds]
        left = [(size + i, each) for i, each in enumerate(rounds) if not self._has_ended(size + i)]
        if left:
            self._progress.add("finalists", len(left))
            trials = (self._begin(TrialRecord(n, each, finalist=True)) for n, each in left)
            tuning.run_trials(trials, self._changed, *where, None)

    def interrupt(self) -> None:
        """Mark the trials under way, so that MLflow shows none as running."""
        for record in self.records.values():
            if record.state == "running" and record.history:
                record.state = "interrupted"
                self._publish(record)

    def ranking(self) -> list[TrialRecord]:
        """Return the trials that have a policy, best on validation first."""
        usable = [r for r in self.records.values() if r.state in ("finished", "stopped")]
        return sorted(usable, key=lambda r: (r.best and r.best.rank, -r.number), reverse=True)

    def recommendation(self) -> SettingsResult:
        """Return the settings that did best over seeds: fresh ones, if there were finalists."""
        return (self._recipes(finalists=True) or self._recipes(finalists=False))[0]

    def curves(self) -> list[Curve]:
        """Return the learning curves of the searched trials."""
        curves = []
        for record in self.ranking():
            config = trial_config(self._problem.config, record.overrides)
            gamma, delta = (getattr(config.algo, key, None) for key in ("gamma", "trust_region"))
            steps = [row.step for row in record.history]
            ratios = [row.metrics["validation/score_ratio"] for row in record.history]
            if not record.finalist:
                curves.append(Curve(gamma or 1.0, delta or 0.0, config.seed, steps, ratios))
        return curves

    def _has_ended(self, number: int) -> bool:
        return number in self.records and self.records[number].ended

    def _searched(self) -> Iterator[tuple[TrialRecord, Assignment]]:
        search = self._problem.search
        for number in range(search.size):
            if self._has_ended(number):
                continue
            if number in self.records:
                overrides = self.records[number].overrides
            else:
                known = [(r.overrides, r.best.objective) for r in self.ranking() if r.best]
                overrides = search.propose(number, known)
            yield self._begin(TrialRecord(number, overrides))

    def _begin(self, record: TrialRecord) -> tuple[TrialRecord, Assignment]:
        config = trial_config(self._problem.config, record.overrides)
        self.records[record.number] = record
        self._sweep_state.save(record)
        source = read_source(config) if changes_the_plant(record.overrides) else None
        checkpoint = self._sweep_state.checkpoint(record.number)
        return record, Assignment(config.algo, config.mpc, config.seed, checkpoint, source)

    def _changed(self, record: TrialRecord) -> None:
        if record.ended:
            self._sweep_state.save(record)
        if record.state == "failed":
            self._progress.say(f"Trial {record.name} failed: {record.error.splitlines()[-1]}")
        done = 1.0 if record.ended else self._reports(record)[-1][0]
        leader = max((r.best for r in self.records.values() if r.best), key=_rank, default=None)
        note = f", best validation ratio {leader.score_ratio:.4f}" if leader else ""
        stage = "finalists" if record.finalist else "trials"
        self._progress.advance(stage, done - self._counted[record.number], note)
        self._counted[record.number] = done
        self._publish(record)

    def _publish(self, record: TrialRecord) -> None:
        config = trial_config(self._problem.config, record.overrides)
        self._recorder.record(trial_run(config, record, self._sweep_state, self.origin))
        if record.ended:
            record.history = _validations(record.history)

    def _reports(self, record: TrialRecord) -> list[tuple[float, float]]:
        """Return what the trial told ASHA: its progress and its best objective by then."""
        iterations = trial_config(self._problem.config, record.overrides).algo.iterations
        reports, standings = [], []
        for row in _validations(record.history)[1:]:
            figures = (
                row.metrics[f"validation/{name}"] for name in ValidationResult.__annotations__
            )
            standings.append(ValidationResult(*figures))  # type: ignore[arg-type]
            reports.append((row.step / iterations, max(standings, key=lambda s: s.worth).objective))
        return reports

    def _recipes(self, finalists: bool) -> list[SettingsResult]:
        groups: dict[str, list[ValidationResult]] = defaultdict(list)
        for record in self.ranking():
            if record.finalist == finalists and record.best is not None:
                settings = {k: v for k, v in record.overrides.items() if k != "seed"}
                groups[json.dumps(settings)].append(record.best)
        recipes = [
            SettingsResult(
                json.loads(settings),
                ValidationResult(
                    fmean(each.score_ratio for each in group),
                    sum(each.violations for each in group),
                    fmean(each.violating_share for each in group),
                ),
                len(group),
            )
            for settings, group in groups.items()
        ]
        return sorted(recipes, key=lambda recipe: recipe.standing.rank, reverse=True)


def _rank(standing: ValidationResult) -> tuple[bool, float]:
    return standing.rank


def _validations(history: list[Row]) -> list[Row]:
    kept = ("validation/", "train/cpu_seconds")
    return [
        row._replace(metrics={k: v for k, v in row.metrics.items() if k.startswith(kept)})
        for row in history
        if "validation/score_ratio" in row.metrics
    ]
