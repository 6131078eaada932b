"""A whole sweep, from a valid problem to a registered winner."""

import sys
import time
from dataclasses import replace

from envs.errors import InputError
from pipeline import next_commands, registry, terminal, tracking
from pipeline.command import INTERRUPTED
from pipeline.comparison import summaries
from pipeline.contest import Contest
from pipeline.ledger import Ledger
from pipeline.problem import Problem
from pipeline.progress import Progress, clock
from pipeline.publication import Publication
from pipeline.recorder import Recorder
from pipeline.run_records import sweep_run
from pipeline.store import Store
from pipeline.sweep_jobs import SweepJobs
from pipeline.tasks import TaskError, Tasks
from pipeline.trial import Shared

PATIENCE_WHEN_STOPPING = 3  # seconds


def run_sweep(problem: Problem) -> int:
    """Run or resume the sweep, print its results, and return the exit code."""
    config, started = problem.config, time.monotonic()
    store = Store(config.cluster.storage)
    with store.first_use():
        ledger = Ledger.locate(store, config)
        sweep_id = ledger.open(config, problem.inputs())

    with Progress() as progress, Tasks(config.cluster, store, progress) as tasks:
        _announce(problem, ledger.name, progress)
        try:
            placement, jobs = tasks.placement(), SweepJobs(problem, tasks)
            client = tracking.connect(config.tracking)  # it takes seconds, in which the jobs run
        except InputError:
            if not config.resume:
                ledger.withdraw()
            raise
        except (KeyboardInterrupt, SystemExit):  # while it starts, Ray turns SIGTERM into an exit
            _say_how_to_go_on("Stopped.", ledger.name, progress)
            return INTERRUPTED
        experiment = registry.model_name(config.feeder.name)
        recorder = Recorder(client, experiment, sweep_id, progress.say)
        recorder.record(sweep_run(config, ledger.name, "running"))
        contest = Contest(problem, ledger, recorder, progress)
        try:
            shared = Shared(jobs.judge(), store, placement.device, problem.start)
            contest.run(shared, placement, tasks.start_ray())
            publication = _test_the_winner(problem, ledger, contest, shared, jobs, tasks)
            if publication is not None:
                publication.queue(recorder)
            else:
                recorder.record(sweep_run(config, ledger.name, "failed"))
            tasks.close()
            delivered = recorder.flush(config.tracking.wait_seconds)
        except BaseException as error:
            tasks.close()
            stopped = isinstance(error, KeyboardInterrupt | SystemExit)
            contest.interrupt()
            recorder.record(sweep_run(config, ledger.name, "interrupted" if stopped else "failed"))
            recorder.flush(PATIENCE_WHEN_STOPPING)
            if not (stopped or isinstance(error, TaskError)):
                raise
            _say_how_to_go_on("Stopped." if stopped else error, ledger.name, progress)
            return INTERRUPTED if stopped else 1

    if publication is None:
        print("No trial produced a policy. Each run in MLflow has its error.txt.", file=sys.stderr)
        return 1
    _print_results(publication)
    print(f"\nFinished in {clock(time.monotonic() - started)}. ", end="")
    if delivered:
        print(next_commands.after_sweep(config, publication.run_id, publication.is_best))
    else:
        print(f"MLflow still takes no records ({recorder.error}).")
        print(f"They are safe in {store.location}. To deliver them:")
        print(f"  {next_commands.resume(ledger.name)}")
    return 0


def _say_how_to_go_on(reason: object, name: str, progress: Progress) -> None:
    progress.say(f"{reason}\nTo go on:\n  {next_commands.resume(name)}")


def _announce(problem: Problem, name: str, progress: Progress) -> None:
    config = problem.config
    progress.say(
        f"Sweep {name}: {problem.search.size} {config.algo.name} trials on feeder "
        f"{config.feeder.name}, scenario {config.scenario.name}"
    )
    for note in problem.source.feeder.network.notes:
        progress.say(f"Note: {note}")


def _test_the_winner(
    problem: Problem,
    ledger: Ledger,
    contest: Contest,
    shared: Shared,
    jobs: SweepJobs,
    tasks: Tasks,
) -> Publication | None:
    if not contest.ranking():
        return None
    winner = contest.ranking()[0]
    tested = jobs.test(ledger.policy(winner.number))
    publication = Publication(problem.config, ledger.name, contest, shared.judge, winner, *tested)
    if problem.config.experiment is None:
        return publication
    from pipeline.study import run_study

    return replace(publication, study=run_study(problem, publication, tasks))


def _print_results(publication: Publication) -> None:
    print(f"\n{terminal.leaderboard(publication.contest)}\n")
    heading = f"On test episodes; policy is the winner, {publication.winner.name}"
    print(terminal.comparison_table(summaries(publication.comparison), heading))
    if publication.study:
        print(f"\n{publication.study['study/results.txt'].decode()}")
