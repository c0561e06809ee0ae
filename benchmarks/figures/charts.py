"""What the charts show."""

from statistics import geometric_mean

from chart import Curves, Races

from figures import coupled, repeated
from figures.cluster import LOW
from figures.markup import figure, span, table
from figures.published import ratio, rows


def races() -> Races:
    ratios = {
        "realistic definite problems": map(ratio, rows("field")),
        "coupled problems": map(coupled.score, coupled.contested("coupled_race")),
        "further kinds": map(coupled.score, coupled.contested("wide_race")),
        "32 right-hand sides": map(ratio, rows("repeated", case="columns")),
        "long sequences of solves": map(ratio, repeated.sequences()),
        "2,000 rows a rank": map(ratio, rows("few_rows", rows_per_rank=2000)),
    } | {
        f"{ranks} ranks, simulated": map(ratio, rows("cluster_strong", ranks=ranks, latency=LOW))
        for ranks in (8, 32, 64)
    }
    return {race: sorted(round(value, 2) for value in values) for race, values in ratios.items()}


def curves() -> Curves:
    points: Curves = {}
    for row in rows("cluster_strong", latency=LOW):
        points.setdefault(row["problem"], []).append((row["ranks"], row["seconds"], row["peer_seconds"]))
    return points


@figure
def summary() -> str:
    def line(race: str, ratios: list[float]) -> list[object]:
        losses = f"{sum(each < 1 for each in ratios)} of {len(ratios)}"
        return [race, f"{geometric_mean(ratios):.1f}", span(ratios, ".2f"), losses]

    return table("race | mean | range | slower on", 1, (line(*each) for each in races().items()))
