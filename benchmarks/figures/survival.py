"""Where the results state figures of survival, and what each is of."""

from collections.abc import Iterator
from functools import partial

from benchmarks.figures.pages import Place
from benchmarks.figures.values import Figure, Measurement, Result, derived, measured, ratio

TOWN = ("+feeder=town", "scenario.file={files}/weather/year.csv", "+scenario.sites={{pv:pv}}")
TOLERANCE = 0.05  # points


def target_figures(section: Place) -> Iterator[Figure]:
    """Yield the cells of the tables that `benchmarks.survival_target` prints."""
    for row in section.rows("seed", "target", "winner"):
        kind = "race" if "best penalty" in row else "out_of_reach"
        run = Measurement((f"target={row['seed'].word}", kind), "survival_target")
        for name in row.keys() - {"seed", "target"}:
            keys = ("survival", "low", "high", "gain") if name == "winner" else ("survival", "gain")
            for place, key in zip(row[name].numbers(), keys, strict=False):
                value = measured(run, partial(_entry, name, key), TOLERANCE)
                yield Figure(place, value._replace(signed=key == "gain"))


def town_figures(section: Place) -> Iterator[Figure]:
    """Yield the cells of the town's table."""
    for row in section.rows("survival, %"):
        name, *hours, others, score = row
        run = Measurement(TOWN, row[name].word.replace("the policy", "winner"))
        values = [measured(run, partial(_entry, "survival", h[:-2]), TOLERANCE) for h in hours]
        values += [measured(run, lambda result: result["others_percent"], TOLERANCE)]
        values += [derived(float, ratio(run), scale=100)]
        for column, value in zip((*hours, others, score), values, strict=True):
            yield Figure(row[column].numbers()[0], value)


def _entry(group: str, key: str, result: Result) -> float:
    return float(result[group][key])
