"""An outage's odds and its survival target in plain words, for `check` and for warnings."""

from collections.abc import Mapping, Sequence

from envs.grid.outage import Delivery, Duration, Failure, SurvivalTarget


def percent(part: float) -> str:
    """Return a chance or a part as a percentage, with the digits that it needs."""
    return f"{100 * part:.5g}%"


def duration_words(duration: Duration | None) -> str:
    """Return a noun phrase for the outage's length."""
    if duration is None:
        return "an outage with a known end"
    median, p90 = duration.median_hours, duration.p90_hours
    return f"outages of which half outlast {median:g} hours and a tenth {p90:g}"


def part_words(low: float, high: float) -> str:
    """Return a range of parts, such as `50% to 100%`."""
    return percent(low) if low == high else f"{percent(low)} to {percent(high)}"


def delivery_words(deliveries: Sequence[Delivery]) -> str:
    """Return a noun phrase for the fuel that may come."""
    phrases = []
    for each in deliveries:
        first, last = each.hour
        when = f"at hour {first:g}" if first == last else f"between hours {first:g} and {last:g}"
        when += f" and every {each.every_hours:g} hours after" if each.every_hours else ""
        chance = f" with a chance of {percent(each.probability)}" * (each.probability < 1)
        phrases.append(f"{each.fuel:,g} of fuel for {each.unit} {when}{chance}")
    return "; ".join(phrases) or "no deliveries"


def failure_words(failures: Mapping[str, Failure]) -> str:
    """Return a noun phrase for the units that may fail."""
    phrases = []
    for unit, each in failures.items():
        lasts = (
            f" and a mean time to failure of {each.mttf_hours:,g} hours" if each.mttf_hours else ""
        )
        phrases.append(f"{unit} with an availability of {percent(each.availability)}{lasts}")
    return "; ".join(phrases) or "no failures"


def target_words(target: SurvivalTarget) -> str:
    """Return a noun phrase for the survival target."""
    if target.hours is None or target.probability is None:
        return "no survival target"
    loads = ", ".join(target.loads) if 0 < len(target.loads) <= 4 else "the critical loads"
    chance = percent(target.probability)
    return f"keeping {loads} on for {target.hours:g} hours with a chance of {chance}"
