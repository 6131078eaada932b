"""A whole sweep, from a valid problem to a registered winner."""

import shlex
import sys
import time
from dataclasses import replace

from filelock import Timeout

from envs.arrays import take
from envs.errors import InputError
from pipeline import packing, registry, terminal, tracking, work
from pipeline.command import INTERRUPTED
from pipeline.comparison import Comparison, summaries
from pipeline.contest import Contest
from pipeline.ledger import Ledger
from pipeline.problem import Problem
from pipeline.progress import Progress, clock
from pipeline.publication import Publication
from pipeline.recorder import Recorder
from pipeline.rivals import Rivals
from pipeline.run_records import sweep_run
from pipeline.store import Store
from pipeline.tasks import TaskError, Tasks
from pipeline.trial import Judge, Shared
from solvers.bfl.settings import BflSettings
from solvers.policy import Policy

PATIENCE_WHEN_STOPPING = 3  # seconds


def run_sweep(problem: Problem) -> int:
    """Run or resume the sweep, print its results, and return the exit code."""
    config = problem.config
    store = Store(config.cluster.storage)
    try:
        ledger = Ledger.locate(store, config)
        ledger.lock.acquire(timeout=0)
        client = tracking.connect(config.tracking)
        ledger.open(config, problem.inputs())
    except Timeout:
        raise InputError(
            f"name={ledger.name}: that sweep is running now. Stop it, or choose another name."
        ) from None
    except OSError as error:
        raise InputError(
            f"cluster.storage={store.location}: {error}. Give a folder or bucket that you can "
            "write to."
        ) from None

    started = time.monotonic()
    resume = terminal.command_line("sweep", None, f"name={ledger.name}", "resume=true")
    with Progress() as progress:
        progress.say(
            f"Sweep {ledger.name}: {problem.search.size} {config.algo.name} trials on feeder "
            f"{config.feeder.name}, scenario {config.scenario.name}"
        )
        for note in problem.source.feeder.network.notes:
            progress.say(f"Note: {note}")
        recorder = Recorder(
            client, registry.model_name(config.feeder.name), ledger.id, progress.say
        )
        recorder.record(sweep_run(config, ledger.name, "running"))
        contest = Contest(problem, ledger, recorder, progress)
        try:
            with Tasks(config.cluster, store, progress) as tasks:
                publication = _compete(problem, ledger, contest, tasks)
            if publication is not None:
                publication.queue(recorder)
            else:
                recorder.record(sweep_run(config, ledger.name, "failed"))
            delivered = recorder.flush(config.tracking.wait_seconds)
        except BaseException as error:
            stopped = isinstance(error, KeyboardInterrupt | SystemExit)
            contest.interrupt()
            recorder.record(sweep_run(config, ledger.name, "interrupted" if stopped else "failed"))
            recorder.flush(PATIENCE_WHEN_STOPPING)
            if not (stopped or isinstance(error, TaskError)):
                raise
            progress.say(f"{'Stopped.' if stopped else error}\nTo go on:\n  {resume}")
            return INTERRUPTED if stopped else 1

    if publication is None:
        print("No trial produced a policy. Each run in MLflow has its error.txt.", file=sys.stderr)
        return 1
    print(f"\n{terminal.leaderboard(contest)}\n")
    heading = f"On test episodes; policy is the winner, {publication.winner.name}"
    print(terminal.comparison_table(summaries(publication.comparison), heading))
    if publication.study:
        print(f"\n{publication.study['study/results.txt'].decode()}")
    print(f"\nFinished in {clock(time.monotonic() - started)}. ", end="")
    if delivered:
        print(_next_steps(problem, publication))
    else:
        print(f"MLflow still takes no records ({recorder.error}).")
        print(f"They are safe in {store.location}. To deliver them:\n  {resume}")
    return 0


def _compete(
    problem: Problem, ledger: Ledger, contest: Contest, tasks: Tasks
) -> Publication | None:
    """Queue the bounds and baselines, run the trials beside them, and test the winner."""
    config, source, sweep = problem.config, problem.source, problem.config.sweep
    scratch = tasks.start_ray()
    from pipeline.tuning import placement_on_cluster

    placement = placement_on_cluster(config.cluster)
    count = max(sweep.screening_episodes, sweep.validation_episodes)
    validation = source.draw("validation", count, sweep.scenario_seed)
    rated = take(validation, slice(sweep.validation_episodes))
    bounds = tasks.submit("bounds", work.bound_jobs(source.feeder, rated))
    if isinstance(config.algo, BflSettings):
        tasks.results(tasks.submit("dataset", work.shard_jobs(source, config.algo, config.mpc)))
    judge = Judge(source, validation, tasks.bounds(bounds))
    if judge.bounds.sum() <= 0:
        raise InputError(
            f"feeder {config.feeder.name}: the bound is not above zero, so no load is worth "
            "restoring. Check the devices, priorities and costs with pipeline.check."
        )

    test = source.draw("test", sweep.test_episodes, sweep.scenario_seed)
    rivals = Rivals(tasks, source, test, sweep.baselines, config.mpc, sweep.mpc_episodes)
    bfl = []
    if "bfl" in sweep.baselines:
        shards = tasks.submit("baselines", work.shard_jobs(source, sweep.bfl, config.mpc))
        job = work.bfl_job(source, sweep.bfl, config.mpc, ledger.store)
        bfl = tasks.submit("baselines", [job], after=shards)

    contest.run(Shared(judge, ledger.store, placement.device, problem.start), placement, scratch)
    if not contest.ranking():
        return None
    winner = contest.ranking()[0]
    policies: dict[str, Policy] = {"policy": ledger.policy(winner.number)}
    for content in tasks.results(bfl):
        policies["bfl"] = packing.policy_from_tensors(packing.unpack(content), "the BFL baseline")
    names = ["policy", "untrained", *dict.fromkeys(sweep.baselines)]
    comparison: Comparison = rivals.compare(names, policies)
    publication = Publication(config, ledger.name, contest, judge, winner, policies, comparison)
    if config.experiment is not None:
        from pipeline.study import run_study

        return replace(publication, study=run_study(problem, publication, tasks))
    return publication


def _next_steps(problem: Problem, publication: Publication) -> str:
    config = problem.config
    choice = [] if publication.is_best else [f"run={publication.run_id}"]
    standing = (
        f"The winner is now the best policy for feeder {config.feeder.name}."
        if publication.is_best
        else f"An earlier policy does as well or better, and stays the best for feeder "
        f"{config.feeder.name}."
    )
    uri = config.tracking.uri
    ui = "mlflow ui" if uri == "sqlite:///mlflow.db" else f"open {uri}"
    if uri != "sqlite:///mlflow.db" and not uri.startswith("http"):
        ui = shlex.join(["mlflow", "ui", "--backend-store-uri", uri])
    # A default or an experiment may have chosen these, and the other commands must be told.
    feeder = (
        [] if {"feeder", "feeder.name"} & {*config.given} else [f"+feeder={config.feeder.name}"]
    )
    implied = config.experiment and "scenario" not in config.given
    scenario = [f"scenario={config.scenario.name}"] if implied else []
    pull = terminal.command_line("pull", ["feeder", "tracking"], *feeder, *choice, "out=policy")
    evaluate = terminal.command_line(
        "evaluate",
        ["feeder", "scenario", "mpc"],
        *feeder,
        *scenario,
        "policy=policy",
        "out=evaluation",
    )
    return "\n  ".join([f"{standing}\nNext:", ui, pull, evaluate])
