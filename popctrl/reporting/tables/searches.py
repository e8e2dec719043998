"""The words in which tables say how a search ended."""

from collections.abc import Mapping

from popctrl.core.search_status import SearchStatus
from popctrl.storage.results.totals import PolicyTotals

SEARCH_WORDS: Mapping[SearchStatus | None, str] = {
    SearchStatus.CONVERGED: "converged",
    SearchStatus.SAMPLED: "sampled",
    SearchStatus.OUT_OF_ITERATIONS: "out of iterations",
    SearchStatus.STALLED: "stalled",
    SearchStatus.NO_GRADIENT: "no gradient",
    SearchStatus.NOT_FINITE: "not finite",
    SearchStatus.UNBOUNDED: "unbounded",
}
WHAT_A_SEARCH_DID = {
    SearchStatus.CONVERGED: "converged",
    SearchStatus.WARM_STARTED: "improved the last plan by a few iterations at each decision, as designed",
    SearchStatus.SAMPLED: "kept the best of many tries, which is the best found and need not be the best of all",
    SearchStatus.OUT_OF_ITERATIONS: "ran out of iterations before it converged",
    SearchStatus.STALLED: "stalled, as searches do at a kink",
    SearchStatus.NO_GRADIENT: "had no gradient to follow for some of the cost",
    SearchStatus.NOT_FINITE: "met a gradient that is not finite",
    SearchStatus.UNBOUNDED: "found that the cost falls without end",
}


def search_remarks(policies: Mapping[str, PolicyTotals]) -> list[str]:
    """Return a sentence for each policy that searches, on the worst way in which one of its searches ended."""
    remarks = []
    for name, entry in policies.items():
        if entry.search is not None:
            doubt = ", so its controls may be far from the best" * entry.search.has_failed
            remarks.append(f"{name}: the search {WHAT_A_SEARCH_DID[entry.search]}{doubt}.")
    return remarks
