"""A whole sweep, from a valid problem to a registered winner."""

import sys
import time
from dataclasses import replace

from envs.errors import InputError, ResourceError
from envs.files import full_disk
from pipeline.checking.duration import duration_sentence
from pipeline.checking.island_warnings import island_warnings
from pipeline.checking.problem import Problem
from pipeline.checking.survival_target import quick_ceiling
from pipeline.cli import next_commands
from pipeline.cli.command import FAILED, INTERRUPTED
from pipeline.cli.progress import Progress, clock
from pipeline.cluster.tasks import TaskError, Tasks
from pipeline.evaluation import terminal
from pipeline.orchestration.leaderboard import leaderboard
from pipeline.orchestration.publication import Publication
from pipeline.orchestration.safety_warning import safety_warning
from pipeline.orchestration.sweep_jobs import SweepJobs
from pipeline.orchestration.target_warning import target_warning
from pipeline.orchestration.trial_search import TrialSearch
from pipeline.storage.store import Store
from pipeline.tracking import connection, registry
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.run_records import sweep_run
from pipeline.training.sweep_state import SweepState
from pipeline.training.trial import Shared

PATIENCE_WHEN_STOPPING = 3  # seconds
STOPPED = (KeyboardInterrupt, SystemExit)  # while it starts, Ray turns SIGTERM into an exit


def run_sweep(problem: Problem) -> int:
    """Run or resume the sweep, print its results, and return the exit code."""
    config, started = problem.config, time.monotonic()
    store = Store(config.cluster.storage)
    with store.first_use():
        sweep_state = SweepState.locate(store, config)
        sweep_id = sweep_state.open(config, problem.inputs())

    go_on = f"To go on:\n  {next_commands.resume(sweep_state.name)}"
    with Progress() as progress, Tasks(config.cluster, store, progress, go_on) as tasks:
        _announce(problem, sweep_state.name, progress)
        try:
            placement, jobs = tasks.placement(), SweepJobs(problem, tasks)
            client = connection.connect(config.tracking)  # it takes seconds, in which the jobs run
        except InputError:
            if not config.resume:
                sweep_state.withdraw()
            raise
        except BaseException as error:
            return _explain_stop(tasks.monitor.fault or error, go_on, progress)
        experiment = registry.model_name(config.feeder.name)
        recorder = Recorder(client, experiment, sweep_id, progress.say)
        recorder.record(sweep_run(config, sweep_state.name, "running"))
        trial_search = TrialSearch(problem, sweep_state, recorder, progress)
        try:
            trial_search.take_up_stored_trials()
            shared = Shared(jobs.validator(), store, placement.device, problem.start)
            with tasks.monitor.needing(placement):
                trial_search.run(shared, placement, tasks.start_ray())
            recorder.flush(0)  # or its thread would lengthen the winner's decision times
            publication = _test_the_winner(problem, sweep_state, trial_search, shared, jobs, tasks)
            if publication is not None:
                publication.queue(recorder)
            else:
                recorder.record(sweep_run(config, sweep_state.name, "failed"))
            tasks.close()
            delivered = recorder.flush(config.tracking.wait_seconds)
            failure = None if delivered else recorder.failure
            if publication and not publication.alias and failure and not failure.may_pass:
                recorder.record(sweep_run(config, sweep_state.name, "failed"))
                recorder.flush(0)
        except BaseException as error:
            tasks.close()
            cause = tasks.monitor.fault or error
            trial_search.interrupt()
            state = "interrupted" if isinstance(cause, STOPPED) else "failed"
            recorder.record(sweep_run(config, sweep_state.name, state))
            recorder.flush(PATIENCE_WHEN_STOPPING)
            return _explain_stop(cause, go_on, progress)

    if publication is None:
        print("No trial produced a policy. Each run in MLflow has its error.txt.", file=sys.stderr)
        return 1
    _print_results(publication)
    print(f"\nFinished in {clock(time.monotonic() - started)}. ", end="")
    if publication.alias:
        print(publication.alias.reason)
        if publication.alias.may_promote:
            print("If the winner is to take its place, this promotes it without training again:")
            print(f"  {next_commands.resume(sweep_state.name, 'promote=true')}")
        run_id = None if publication.alias.is_best else publication.run_id
        print(next_commands.after_sweep(config, run_id, publication.link))
    if failure is None:
        return 0
    print(f"Not all records have reached MLflow: {failure}")
    print(f"They are safe in {store.location}. To deliver them:")
    print(f"  {next_commands.resume(sweep_state.name)}")
    return 0 if failure.may_pass else FAILED


def _explain_stop(error: BaseException, go_on: str, progress: Progress) -> int:
    """Say why the sweep has stopped and how to go on, and return the exit code. Raise a bug."""
    if isinstance(error, STOPPED):
        progress.say(f"Stopped.\n{go_on}")
        return INTERRUPTED
    full = "" if isinstance(error, ResourceError) else full_disk(error)
    if not (full or isinstance(error, ResourceError | TaskError | OSError)):
        raise error
    progress.say(f"The sweep has stopped: {full or error}\n{go_on}")
    return FAILED


def _announce(problem: Problem, name: str, progress: Progress) -> None:
    config = problem.config
    progress.say(
        f"Sweep {name}: {problem.search.size} {config.algo.name} trials on feeder "
        f"{config.feeder.name}, scenario {config.scenario.name}"
    )
    if problem.source.feeder.target_steps and not config.resume:
        for warning in quick_ceiling(problem.source).warnings:
            progress.say(f"Warning: {warning}")
    if not config.resume:  # then the progress bars alone know what is left
        progress.say(duration_sentence(config, problem.source, problem.search.size))
    of_network = problem.source.feeder.network.notes
    for note in (*of_network, *problem.source.notes, *problem.notes):
        progress.say(f"Note: {note}")
    for warning in (*island_warnings(problem.source.feeder), *problem.source.warnings):
        progress.say(f"Warning: {warning}")


def _test_the_winner(
    problem: Problem,
    sweep_state: SweepState,
    trial_search: TrialSearch,
    shared: Shared,
    jobs: SweepJobs,
    tasks: Tasks,
) -> Publication | None:
    ranking = trial_search.ranking()
    if not ranking:
        return None
    policies, comparison = jobs.test(sweep_state.policy(ranking[0].number))
    warning = safety_warning([r.best for r in ranking if r.best], policies["policy"], comparison)
    missed = target_warning([r.best for r in ranking if r.best], shared.validator, comparison)
    tested = (ranking[0], policies, comparison, warning, missed)
    publication = Publication(problem, sweep_state.name, trial_search, shared.validator, *tested)
    if problem.config.experiment is None:
        return publication
    from pipeline.orchestration.study import run_study

    return replace(publication, study=run_study(problem, publication, tasks))


def _print_results(publication: Publication) -> None:
    for warning in publication.warnings:
        print(f"\nWarning: {warning}")
    print(f"\n{leaderboard(publication.trial_search)}\n")
    heading = f"On test episodes; policy is the winner, {publication.winner.name}"
    print(terminal.results(publication.comparison, heading))
    if publication.study:
        print(f"\n{publication.study['study/results.txt'].decode()}")
