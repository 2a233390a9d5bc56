"""The status and the sentences of a `RemedyResult`: what was found, what was tried, and where the search stopped."""

from collections.abc import Sequence

from ...core.remedies.problem import RemedyProblem
from ...core.remedies.ranking import Remedy
from ...core.remedies.search import Search
from ...results.caveats import NOTHING_CHECKED
from ...results.summary import counted
from .caveats import count_rated_rows
from .result import RemedyStatus

_NOUN_OF_KIND = {"open": "opening", "close": "closing", "split": "bus split", "shift": "shifter setting"}


def status_and_message(
    problem: RemedyProblem, remedies: Sequence[Remedy], descriptions: Sequence[str]
) -> tuple[RemedyStatus, str]:
    """The result's `status` and `message`. The `remedies` come best first, and `descriptions` has each in words."""
    before_mw = problem.no_action.overload_mw
    if not count_rated_rows(problem):
        return "unchecked", NOTHING_CHECKED
    if not before_mw:
        return "no_overload", "Nothing is overloaded, so no remedy is needed."
    if not remedies:
        return "no_remedy", f"Nothing helps: no action that was tried lowers the overload of {before_mw:,.2f} MW."
    if not remedies[0].overload_mw:
        return "relieved", f"To remove the overload of {before_mw:,.2f} MW: {descriptions[0]}."
    return "reduced", (
        f"No remedy removes the overload of {before_mw:,.2f} MW. "
        f"The best leaves {remedies[0].overload_mw:,.2f} MW: {descriptions[0]}."
    )


def scope_sentence(outage_names: str, n_contingencies: int, n_snapshots: int, base_name: str) -> str:
    """Say what was studied. `outage_names` lists the elements that are out, and is empty for the intact grid."""
    scope = f"Without {outage_names}" if outage_names else "The intact grid"
    if n_contingencies:
        scope += f", and {counted(n_contingencies, 'contingency', 'contingencies')} from there"
    return f"{scope}, in {counted(n_snapshots, 'snapshot')} (base: {base_name})."


def what_was_tried(search: Search, kinds: Sequence[str], why_no_redispatch: str | None) -> list[str]:
    """Say how many actions of each of the `kinds` were tried, and why a kind had none.

    `why_no_redispatch` is the host's reason, if its network cannot hold a redispatch.
    """
    n_tried = search.n_tried_by_kind
    counts = [counted(n_tried[kind], _NOUN_OF_KIND[kind]) for kind in kinds if kind in _NOUN_OF_KIND]
    if n_tried["redispatch"]:
        n_units = int((~search.candidates.movable.sheds_load).sum())
        counts.append(f"the smallest redispatch of {counted(n_units, 'unit')}")
    sentences = [f"Tried {', '.join(counts)}."] if counts else []

    coverage = search.split_coverage
    if coverage.n_buses and not coverage.n_buses_cut_short:
        buses = counted(coverage.n_buses, "bus", "buses")
        sentences.append(f"Those are all the splits of {buses}, up to {coverage.max_per_bus:,} per bus.")
    if "shift" in kinds and not n_tried["shift"] and len(kinds) == 1:
        sentences.append("No phase shifter has a range. Give one in shift_range.")
    if "redispatch" in kinds and not n_tried["redispatch"]:
        sentences.append(f"No redispatch was tried: {why_no_redispatch or 'no unit may move'}.")
    settings = search.settings
    if settings.max_actions > 1:
        sentences.append(
            f"Combinations of up to {settings.max_actions} actions come from a beam search, which extends the "
            f"{settings.beam_width:,} best at each step, and may miss the best combination."
        )
    return sentences


def where_cut_short(search: Search) -> list[str]:
    """A sentence for each limit that the search met, and that may have kept it from finding a remedy."""
    sentences = []
    coverage = search.split_coverage
    if coverage.n_buses_cut_short:
        per_bus = f"{coverage.min_per_bus_cut_short:,}"
        if coverage.max_per_bus > coverage.min_per_bus_cut_short:
            per_bus += f" to {coverage.max_per_bus:,}"
        buses = counted(coverage.n_buses, "bus", "buses")
        sentences.append(
            f"The search was cut short at {coverage.n_buses_cut_short:,} of {buses}, "
            f"with {per_bus} splits tried per bus; raise max_splits for more."
        )
    if search.units_allowed is not None:
        sentences.append(
            f"The redispatch was cut short at the {search.units_allowed:,} units with the most effect; "
            "raise max_units for more."
        )
    if search.ran_out_of_screenings:
        sentences.append(
            f"The search was cut short after screening the list for the {search.settings.max_screenings:,} most "
            "promising actions; raise max_screenings for more."
        )
    if search.optimisation_missed_contingencies:
        sentences.append(
            "The search for a redispatch or an angle was cut short before it had heeded every contingency."
        )
    if search.bounds_were_estimates:
        sentences.append(
            "With several slacks and a shared loss, the search was guided by estimates and may have missed an action."
        )
    return sentences
