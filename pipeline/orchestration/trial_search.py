"""The trials of a sweep: proposing them, following them, and ranking them."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from envs.errors import ResourceError
from envs.simulation.plant import local_plant
from pipeline.checking.problem import Problem, changes_the_plant
from pipeline.cli.progress import Progress
from pipeline.cluster.failures import STOPS_THE_SWEEP
from pipeline.cluster.placement import Placement
from pipeline.config.search import Overrides, trial_config
from pipeline.config.secrets import without_passwords
from pipeline.evaluation.comparison import Curve
from pipeline.evaluation.terminal import ratio_text
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.run_records import trial_run
from pipeline.training.checkpoint import DamagedCheckpointError, Row
from pipeline.training.sweep_state import SweepState, TrialRecord
from pipeline.training.trial import Assignment, Shared, keeps_its_start
from pipeline.training.validation import ValidationResult, best_first

FRESH_SEEDS = 1_000_000  # finalists' seeds start here, clear of those that people search
STILL_LEARNING = 0.001  # of the bound: the gain after a trial's first third that asks for more
SECONDS_BEFORE_SAVING_AGAIN = (0.2, 1, 5)


@dataclass(frozen=True)
class SettingsResult:
    """Settings without the seed, and how their trials did together."""

    overrides: Overrides
    result: ValidationResult  # the mean over seeds
    seeds: int


class TrialSearch:
    """Holds each trial's record; of an ended trial's history, only the validations."""

    def __init__(
        self, problem: Problem, sweep_state: SweepState, recorder: Recorder, progress: Progress
    ) -> None:
        self._problem, self._sweep_state = problem, sweep_state
        self._recorder, self._progress = recorder, progress
        self.records: dict[int, TrialRecord] = {}
        self._counted: dict[int, float] = defaultdict(float)

    def origin(self, overrides: Overrides) -> dict[str, Any]:
        """Return what the card of a trial with these searched values says of its sweep."""
        return {"sweep": self._sweep_state.name, **self._problem.origin(overrides)}

    def take_up_stored_trials(self) -> None:
        """Read what an earlier command has left of this sweep, and count what is still to do."""
        for record in self._sweep_state.trials():
            self.records[record.number] = self._taken_up(record)
        ended = sum(record.ended and not record.finalist for record in self.records.values())
        if left := self._problem.search.size - ended:
            self._progress.add("trials", left)

    def _taken_up(self, record: TrialRecord) -> TrialRecord:
        """Return a stored trial as the resumed sweep goes on with it."""
        reason = self._sweep_state.why_anew(record, self._problem.config.algo.name)
        if record.state == "failed" or (record.ended and not reason):
            self._publish(record)
        if not reason and record.state != "failed":
            return record
        again = TrialRecord(
            record.number, record.overrides, record.finalist, attempt=record.attempt + 1
        )
        self._save(again)
        if reason:
            self._progress.say(f"Trial {record.name} is trained anew: {reason}.")
            self._sweep_state.store.delete(self._sweep_state.checkpoint(record.number))
        else:
            self._progress.say(f"Trial {record.name} had failed, and is tried again.")
        return again

    def run(
        self,
        shared: Shared,
        placement: Placement,
        scratch: Path,
        run_trials: Callable[..., None] | None = None,
    ) -> None:
        """Run what is left of the search, then of its finalists; by default, with Ray Tune."""
        from pipeline.training import tuning

        run_trials = run_trials or tuning.run_trials
        config, size = self._problem.config, self._problem.search.size
        self._device = shared.device
        plant = local_plant(self._problem.source.feeder)
        for record in self.records.values():
            if record.has_policy and record.best and not record.best.complete:
                policy = self._sweep_state.policy(record.number)
                record.best = shared.validator.completed(record.best, policy, plant)

        where = (shared, config.cluster, placement, scratch)
        if not all(self._has_ended(number) for number in range(size)):
            past = [self._reports(record) for record in self.records.values() if record.ended]
            scheduler = tuning.early_stopping(past) if config.sweep.early_stopping else None
            run_trials(self._searched(), self._changed, *where, scheduler)

        seeds = range(FRESH_SEEDS, FRESH_SEEDS + config.sweep.finalist_seeds)
        searched = [record for record in self.ranking() if not record.finalist]
        best = _by_settings(searched)[: config.sweep.finalists]
        rounds = [each.overrides | {"seed": seed} for each in best for seed in seeds]
        rounds += [longer for record in searched[:1] if (longer := self._for_longer(record))]
        left = [(size + i, each) for i, each in enumerate(rounds) if not self._has_ended(size + i)]
        if left:
            self._progress.add("finalists", len(left))
            trials = (self._begin(number, overrides, finalist=True) for number, overrides in left)
            run_trials(trials, self._changed, *where, None)

    def _for_longer(self, record: TrialRecord) -> Overrides | None:
        """Return a trial's settings with more iterations, if it gained much in its later ones."""
        config = trial_config(self._problem.config, record.overrides)
        if not config.may_train_longer:
            return None
        reports = self._reports(record)
        by_a_third = [objective for part, objective in reports if 3 * part <= 1]
        if not by_a_third or reports[-1][1] - by_a_third[-1] < STILL_LEARNING:
            return None
        return record.overrides | {"algo.iterations": config.sweep.longer * config.algo.iterations}

    def interrupt(self) -> None:
        """Mark the trials under way, so that MLflow shows none as running."""
        for record in self.records.values():
            if record.state == "running" and record.history:
                record.state = "interrupted"
                self._publish(record)

    def ranking(self) -> list[TrialRecord]:
        """Return the trials that have a policy, best on validation first."""
        return _ranked([r for _, r in sorted(self.records.items()) if r.has_policy])

    def recommendation(self) -> SettingsResult:
        """Return the settings that did best over seeds: fresh ones, if there were finalists."""
        ranking = self.ranking()
        fresh = [r for r in ranking if r.finalist and r.overrides.get("seed", 0) >= FRESH_SEEDS]
        return _by_settings(fresh or ranking)[0]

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
            known = [(r.overrides, r.best.objective) for r in self.ranking() if r.best]
            yield self._begin(number, search.propose(number, known))

    def _begin(
        self, number: int, overrides: Overrides, finalist: bool = False
    ) -> tuple[TrialRecord, Assignment]:
        """Begin a trial. One that has begun before keeps the settings of its checkpoint."""
        from pipeline.training import tuning

        checkpoint = self._sweep_state.checkpoint(number)
        if number not in self.records:
            self.records[number] = TrialRecord(number, overrides, finalist)
            if self._problem.config.resume:  # left by a trial whose record was damaged
                self._sweep_state.store.delete(checkpoint)
            self._save(self.records[number])
        record = self.records[number]
        config = trial_config(self._problem.config, record.overrides)
        has_its_own = changes_the_plant(record.overrides)
        source = self._problem.trial_source(record.overrides) if has_its_own else None
        may_stop = config.sweep.early_stopping and not finalist
        rungs = tuning.rungs(config.algo.iterations) if may_stop else ()
        return record, Assignment(config.algo, config.mpc, config.seed, checkpoint, source, rungs)

    def _save(self, record: TrialRecord) -> None:
        for seconds in SECONDS_BEFORE_SAVING_AGAIN:
            try:
                return self._sweep_state.save(record)
            except OSError:
                time.sleep(seconds)
        self._sweep_state.save(record)

    def _changed(self, record: TrialRecord) -> None:
        record.error = without_passwords(record.error)
        if record.error.startswith(STOPS_THE_SWEEP):
            fault, record.state, record.error = record.error, "running", ""
            raise ResourceError(fault.removeprefix(STOPS_THE_SWEEP))
        if record.ended:
            try:
                self._save(record)
            except DamagedCheckpointError as error:
                record.state, record.error = "failed", f"{error}, so its policy is lost."
                self._save(record)
            except OSError:
                record.state = "running"  # as the storage still has it
                raise
        is_first_report = not self._counted[record.number]
        if is_first_report and record.where.get("device", self._device) != self._device:
            self._progress.say(f"Trial {record.name} trains on the CPU: torch cannot use its GPU.")
        if record.state == "failed":
            self._progress.say(f"Trial {record.name} failed: {record.error.splitlines()[-1]}")
        done = 1.0 if record.ended else self._reports(record)[-1][0]
        leaders = _ranked([r for r in self.records.values() if r.state != "failed"])
        best = leaders[0].best if leaders else None
        note = (
            f", best validation ratio {ratio_text(best.score_ratio, best.violations)}"
            if best
            else ""
        )
        if best and best.survival is not None:
            note += f", survival {survival_text(best)}"
        stage = "finalists" if record.finalist else "trials"
        self._progress.advance(stage, done - self._counted[record.number], note)
        self._counted[record.number] = done
        self._publish(record)

    def _publish(self, record: TrialRecord) -> None:
        config = trial_config(self._problem.config, record.overrides)
        self._recorder.record(
            trial_run(config, record, self._sweep_state, self.origin(record.overrides))
        )
        if record.ended:
            record.history = _validations(record.history)

    def _reports(self, record: TrialRecord) -> list[tuple[float, float]]:
        """Return what the trial told ASHA: its progress and its best objective by then."""
        algo = trial_config(self._problem.config, record.overrides).algo
        reports, kept = [], None
        for row in _validations(record.history)[not keeps_its_start(algo, self._problem.start) :]:
            result = ValidationResult.from_metrics(row.metrics)
            kept = result if kept is None or result.improves_on(kept) else kept
            reports += [(row.step / algo.iterations, kept.objective)] if row.step else []
        return reports


def survival_text(result: ValidationResult) -> str:
    """Return the survival at the target's hours, and say if it misses the target."""
    return f"{result.survival or 0:.1%}{' (missed)' * bool(result.survival_shortfall)}"


def _by_settings(records: list[TrialRecord]) -> list[SettingsResult]:
    groups: dict[str, list[ValidationResult]] = defaultdict(list)
    for record in records:
        if record.best is not None:
            settings = {k: v for k, v in record.overrides.items() if k != "seed"}
            groups[json.dumps(settings)].append(record.best)
    found = [
        SettingsResult(json.loads(settings), ValidationResult.mean(each), len(each))
        for settings, each in groups.items()
    ]
    return [found[place] for place in best_first([each.result for each in found])]


def _ranked(records: list[TrialRecord]) -> list[TrialRecord]:
    validated = [(record, record.best) for record in records if record.best]
    return [validated[place][0] for place in best_first([best for _, best in validated])]


def _validations(history: list[Row]) -> list[Row]:
    kept = ("validation/", "train/cpu_seconds")
    return [
        row._replace(metrics={k: v for k, v in row.metrics.items() if k.startswith(kept)})
        for row in history
        if "validation/score_ratio" in row.metrics
    ]
