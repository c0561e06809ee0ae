"""What grows with the number of ranks. The 64 ranks need about 5 GB."""

import json

import pytest
from launching import ROOT, python

YIELDING = {"OMPI_MCA_mpi_yield_when_idle": "1", "MPIR_CVAR_ALLREDUCE_INTRA_ALGORITHM": "recursive_doubling"}


@pytest.fixture(scope="module")
def record():
    done = python(
        ROOT / "tests/many_ranks.py", ranks=64, env=YIELDING | {"OMP_NUM_THREADS": "1"}, seconds=900
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
def test_nothing_grows_like_the_ranks_but_the_offsets(record):
    few, many = record["costs"]["8"], record["costs"]["64"]
    # With eight times the ranks, a box has eight neighbours instead of five, and there is a level more.
    for name, growth in {
        "collectives": 1.6,
        "collective bytes": 1.6,
        "messages": 3.5,
        "message bytes": 3,
    }.items():
        assert 0 < many[name] <= growth * few[name], name
    assert "dense collectives" not in many
    assert many["gathered offsets"] < many["levels"] and many["arrays"] <= 3
    # A rank with no rows on the coarse levels skips their set-up.
    assert many["fewest set-up collectives"] < 0.7 * many["set-up collectives"]


@pytest.mark.slow
def test_iterations_rise_little_from_1_to_64_ranks(record):
    for alone, shared in zip(record["iterations"]["1"], record["iterations"]["64"], strict=True):
        assert shared <= 1.2 * alone


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "collectives", "exchanges"), [("8", 32, 33), ("64", 37, 49)])
def test_a_set_up_waits_for_other_ranks_only_so_often(record, ranks, collectives, exchanges):
    costs = record["costs"][ranks]
    assert 0 < costs["set-up collectives"] <= collectives and 0 < costs["set-up exchanges"] <= exchanges
