"""Where each page states a score, and what that score is of. The figures are the pages' alone."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from benchmarks.figures.pages import SCORE, Place
from benchmarks.figures.survival import target_figures, town_figures
from benchmarks.figures.values import (
    MPCS,
    Case,
    Figure,
    Measurement,
    Value,
    derived,
    lead_points,
    learning,
    mean_percent,
    measured,
    of_better_mpc,
    ratio,
    violations,
    violations_a_day,
)

LEAD, BETTER_MPC = "winner less MPC, points", "better MPC"
OPEN_END_SEEDS = 3000  # and those after it
LEVEL_POINTS = 0.2  # a winner that is no further behind is level with an MPC
PAPER_SWEEP = ("+feeder=36", "algo=cpo_paper", "scenario=paper")
PAPER_STUDIES = {
    "36": ("experiment=paper_36", "algo.iterations=500", "algo.gamma=1"),
    "141": ("experiment=paper_141", "algo.iterations=100", "algo.gamma=0.9", "seed=0"),
}
SHORTFALLS = {"perfect": 0.0, "15% short": 0.15, "30% short": 0.3, "test episodes": None}
CIRCUITS = {
    "IEEE 13": ("ieee13", "IEEE13Nodeckt.dss"),
    "IEEE 34": ("ieee34", "ieee34Mod1.dss"),
    "IEEE 37": ("ieee37", "ieee37.dss"),
    "EPRI 5": ("epri_ckt5", "Master_ckt5.dss"),
    "SMART-DS": ("smart_ds_rural", "Master.dss"),
}
SHORT_TRIAL = (
    *("sweep=smoke", "seed=0", "algo.iterations=30", "algo.episodes=16"),
    *("sweep.validation_episodes=8", "sweep.test_episodes=8"),
)
RLC4CLR = (
    "circuit={files}/opendss/ieee13_rlc4clr/main.dss",
    "weather={files}/weather/nrel_2019/actuals_2019_jul_aug.csv",
)
# These pages give voltages and settings that look like scores, and a line that says so is passed.
NOT_A_SCORE = ("p.u.", "γ of", "`ratio`", "ramps down", "availability")


def stated_figures(pages: Mapping[str, Place]) -> list[Figure]:
    """Return every figure that can be measured again, in the order of the pages."""
    results = pages["docs/results.md"]
    figures = [
        *_readme(pages["README.md"], results),
        *_results(results),
        *_paper(pages["docs/paper.md"]),
        *_training_race(pages["docs/benchmarks.md"].section("training")),
    ]
    return sorted(figures, key=lambda figure: (figure.place.page, figure.place.start))


def unknown_scores(page: Place, figures: list[Figure]) -> list[Place]:
    """Return what looks like a score and is none of `figures`, as in a sentence that is new."""
    lines = [line for line in page.find(".+") if not any(w in line.text for w in NOT_A_SCORE)]
    known = [figure.place for figure in figures if not figure.is_sentence]
    found = (score for line in lines for score in line.find(SCORE))
    return [score for score in found if not any(score in place for place in known)]


def _cell(cell: Place, *values: Value) -> Iterator[Figure]:
    yield from map(Figure, cell.numbers(), values)


def _prose(place: Place, template: str, *values: Value, is_limit: bool = False) -> Iterator[Figure]:
    for number, value in zip(place.sentence(template)[1:], values, strict=False):
        yield Figure(number, value, is_limit=is_limit)


def _claim(place: Place, words: str, value: Value) -> Iterator[Figure]:
    for sentence in place.sentence(words)[:1]:
        yield Figure(sentence, value, is_sentence=True)


def _total(values: list[Value]) -> Value:
    return derived(lambda *counts: sum(counts), *values)


def _case(name: str) -> Case:
    """Return the sweep that the first cell of a table's row names."""
    if name.partition(":")[0].isdigit() and ":" in name:
        seed = int(name.partition(":")[0])
        return (f"seed={seed}", *["sweep.mpc_episodes=8"] * (seed >= OPEN_END_SEEDS))
    if name in CIRCUITS:
        circuit, file = CIRCUITS[name]
        network = f"feeder.network={{files}}/opendss/{circuit}/{file}"
        return (f"+feeder={{project}}/benchmarks/circuits/{circuit}.yaml", network)
    return (f"+feeder={name}",)


def _cases(section: Place, column: str) -> list[Case]:
    return [_row_case(row) for row in section.rows(column, "winner")]


def _row_case(row: Mapping[str, Place]) -> Case:
    column, cell = next(iter(row.items()))
    if column == "microgrid":
        return (f"folder={{files}}/microgrids/{cell.word}",)
    return _case(cell.word)


def _lead(case: Case) -> Value:
    return of_better_mpc(case, partial(lead_points, Measurement(case, "winner")))


def _winners_violations(cases: list[Case]) -> Value:
    return violations(*(Measurement(case, "winner") for case in cases))


def _score_tables(page: Place) -> Iterator[Figure]:
    """Yield the cells of each table with a row per sweep and a column per controller."""
    for row in page.rows("winner", LEAD):
        case = _row_case(row)
        for name in row.keys() & {"winner", "untrained", "greedy", *MPCS}:
            yield from _cell(row[name], ratio(Measurement(case, name)))
        if BETTER_MPC in row:
            yield from _cell(row[BETTER_MPC], of_better_mpc(case, ratio))
            yield from _cell(row[LEAD], _lead(case))
        else:
            (mpc,) = row.keys() & set(MPCS)
            lead = lead_points(Measurement(case, "winner"), Measurement(case, mpc))
            yield from _cell(row[LEAD], lead)


def _results(page: Place) -> Iterator[Figure]:
    yield from _score_tables(page)
    for section in page.sections().values():
        if len(section.sections()) == 1 and (cases := _cases(section, BETTER_MPC)):
            counts = [_winners_violations(cases), *(of_better_mpc(c, violations) for c in cases)]
            yield from _claim(section, "No winner and no better MPC has a", _total(counts))

    bundled = page.section("the-bundled-feeders")
    if cases := _cases(bundled, "feeder"):
        yield from _claim(bundled, "No winner has a violation", _winners_violations(cases))
    full, bfl, mpc = (Measurement(_case("141"), name) for name in ("mpc_full", "bfl", "mpc"))
    yield from _prose(bundled, "`mpc_full` scores {}", ratio(full))
    yield from _prose(bundled, "BFL scores {} with {}", ratio(bfl), violations_a_day(bfl))
    yield from _prose(bundled, "`mpc` {} with {}", ratio(mpc), violations_a_day(mpc))

    yield from target_figures(page.section("survival-targets"))
    yield from town_figures(page.section("the-town"))
    yield from _rlc4clr(page.section("the-rlc4clr-problem"))
    yield from _safety_filter(page.section("the-safety-filter"))
    yield from _three_phase(page.section("three-phase-feeders"))
    yield from _utility_circuits(page.section("utility-circuits"))


def _utility_circuits(large: Place) -> Iterator[Figure]:
    rural = []
    for row in large.rows("controller", "demand served, %"):
        rural.append(Measurement(_case("SMART-DS"), row["controller"].word, rated=False))
        served = measured(rural[-1], lambda result: result["served_percent"], 0.05)
        yield from _cell(row["demand served, %"], served)
    if rural:
        yield from _claim(large, "None of them has a violation", violations(*rural))

    case = (*_case("EPRI 5"), *SHORT_TRIAL)
    runs = [Measurement(case, name) for name in ("winner", "untrained", "greedy")]
    for template, run in zip(
        ("it scores {}", "{} untrained", "{} for `greedy`"), runs, strict=True
    ):
        yield from _prose(large, template, ratio(run))
    yield from _claim(large, "with no violation", violations(runs[0]))


def _rlc4clr(section: Place) -> Iterator[Figure]:
    def figure(key: str, tolerance: float) -> Value:
        return measured(Measurement(RLC4CLR, "rlc4clr"), lambda result: result[key], tolerance)

    for row in section.rows("mean reward"):
        name = row["mean reward"].word.removeprefix("the ")
        for column in list(row)[1:] if name in ("policy", "untrained") else ():
            yield from _cell(row[column], figure(f"{column.partition(',')[0]}, {name}", 0.05))
    yield from _claim(section, "with no violation", figure("violations", 0))


def _safety_filter(section: Place) -> Iterator[Figure]:
    stressed = (
        Measurement(_case(feeder), "winner", "stress", 1000, rated=False)
        for feeder in ("141", "33")
    )
    yield from _claim(section, "no violation in 1,000 episodes of `stress`", violations(*stressed))
    for row in section.rows("violations without"):
        name, scenario, episodes = (row[key].word for key in ("controller", "scenario", "episodes"))
        run = (PAPER_SWEEP, "winner") if name == "cpo_paper" else (_case(row["feeder"].word), name)
        bare = Measurement(*run, scenario, int(episodes), rated=False)
        filtered = bare._replace(filtered=True)
        yield from _cell(row["violations without"], violations(bare)._replace(tolerance=1))
        yield from _cell(row["with"], violations(filtered))
        scores = (measured(each, lambda r: sum(r["scores"]), 0) for each in (bare, filtered))
        change = derived(lambda before, after: after / before - 1, *scores, scale=100)
        yield from _cell(row["change in score"], change._replace(tolerance=0.05, signed=True))


def _three_phase(section: Place) -> Iterator[Figure]:
    if not (cases := _cases(section, "feeder")):
        return
    names = ("winner", "untrained", "greedy", "mpc_full")
    runs = (Measurement(case, name) for case in cases for name in names)
    yield from _claim(section, "None of these controllers has a violation", violations(*runs))


def _readme(page: Place, results: Place) -> Iterator[Figure]:
    """The headline's means are over the rows of three tables of the results."""
    ordinary = _cases(results.section("ordinary-microgrids"), "seed and microgrid")
    open_ended = _cases(results.section("outages-of-unknown-length"), "seed and microgrid")
    forming = [c for c in _cases(results, "seed and microgrid") if c not in ordinary + open_ended]
    three_phase = _cases(results.section("three-phase-feeders"), "feeder")
    for bullet in page.find(r"(?m)^- .*(?:\n  .*)*"):
        if bullet.sentence("generated microgrids"):
            yield from _headline(bullet, ordinary)
        elif bullet.sentence("On {} more"):
            yield from _headline(bullet, forming)
        elif bullet.sentence("In outages of unknown length"):
            yield from _headline(bullet, open_ended)
        elif three_phase:
            runs = [(Measurement(c, "winner"), Measurement(c, "mpc_full")) for c in three_phase]
            behind = derived(lambda *x: -min(x) - LEVEL_POINTS, *(lead_points(*r) for r in runs))
            yield from _claim(bullet, "it is level with", behind)


def _headline(bullet: Place, cases: list[Case]) -> Iterator[Figure]:
    def mean(name: str) -> Value:
        return mean_percent([ratio(Measurement(case, name)) for case in cases])

    for template in ("a mean of {}%", "it reaches {}%"):
        yield from _prose(bullet, template, mean("winner"))
    yield from _prose(bullet, "ntrained…{}%", mean("untrained"))
    yield from _prose(bullet, "greedy rule…{}%", mean("greedy"))
    yield from _prose(bullet, "MPCs…{}%", mean_percent([of_better_mpc(c, ratio) for c in cases]))
    yield from _claim(bullet, "with no violation", _winners_violations(cases))
    leads = [_lead(case) for case in cases]
    behind, ahead = (derived(lambda *x: -min(x), *leads), derived(lambda *x: max(x), *leads))
    yield from _prose(bullet, "within {} point", behind, is_limit=True)
    yield from _prose(bullet, "between {} point…behind…and {} ahead", behind, ahead)


def _paper(page: Place) -> Iterator[Figure]:
    winner = Measurement(PAPER_SWEEP, "winner")
    filtered = winner._replace(filtered=True)
    template = "winner scores {} on 64 test episodes, with {} violations"
    yield from _prose(page, template, ratio(winner), violations_a_day(winner))
    yield from _prose(page, "Behind the safety filter it scores {}", ratio(filtered))
    yield from _claim(page, "with no violation left", violations(filtered))

    for row in page.rows("γ", "seeds"):
        feeder, gamma, episodes = (row[key].word for key in ("feeder", "γ", "episodes"))
        iterations = f"algo.iterations={episodes.replace(',', '')}"
        case: Case = (f"experiment=paper_{feeder}", iterations, f"algo.gamma={gamma}")
        case += ("seed=0",) * (row["seeds"].word == "1")
        mean, deviation, best = learning(Measurement(case, "winner"))
        yield from _cell(row["at the end"], mean, deviation)
        yield from _cell(row["at its best"], best)

    columns = {"cpo_paper": "winner", "mpc": "mpc", "BFL": "bfl", "mpc_budget": "mpc_budget"}
    for row in page.rows("case", *columns):
        for column, name in columns.items():
            run = _study(row["feeder"].word, name, SHORTFALLS[row["case"].word])
            yield from _cell(row[column], ratio(run), violations_a_day(run))
    yield from _paper_claims(page.section("its-claims"))


def _study(feeder: str, controller: str, shortfall: float | None) -> Measurement:
    return Measurement(PAPER_STUDIES[feeder], controller, shortfall=shortfall)


def _paper_claims(section: Place) -> Iterator[Figure]:
    def short_days(feeder: str, name: str, key: str) -> list[Value]:
        days = (_study(feeder, name, shortfall) for shortfall in (0.15, 0.3))
        return [measured(day, lambda result: result[key], 0.5) for day in days]

    first = (*short_days("36", "winner", "first_kw"), *short_days("36", "mpc", "first_kw"))
    yield from _prose(section, "{} and {} kW in the first step, against MPC's {} and {}", *first)
    for feeder, ending in (("36", "of demand, MPC"), ("141", "of demand. MPC")):
        peaks = short_days(feeder, "winner", "peak_percent")
        yield from _prose(section, f"It peaks at {{}}% and {{}}% {ending}", *peaks)


def _training_race(section: Place) -> Iterator[Figure]:
    """Each learner gets a CPU time, not a count of updates, so these scores vary more."""

    def figure(key: str) -> Value:
        read: Callable[..., float] = lambda result: result[key] / 100  # noqa: E731
        return measured(Measurement((), "race"), read, 0.003)

    for row in section.rows("CPU s"):
        learner = row[""].word.split()[0].lower()
        for column in (column for column in row if ", from" in column):
            key = f"{column.partition(',')[0]}/{learner}_points"
            yield from _cell(row[column], *(figure(key + end) for end in ("", ".p10", ".p90")))
