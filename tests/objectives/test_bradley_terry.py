import math

import choix
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse.csgraph
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import torchopt_ls as tls
from benchmarks.datasets import games

from ..support import as_array, assert_close, fitted


@pytest.mark.parametrize(("items", "count"), [(8, 300), (250, 30_000)])
def test_matches_choix(items, count, device):
    winners, losers = games(items, count)
    peer = choix.ilsr_pairwise(items, list(zip(winners, losers, strict=True)), tol=1e-12)
    assert_close(fitted(tls.BradleyTerry(winners, losers), device).log_strength, peer, 1e-7)


def test_home_ties_weights_and_errors_match_a_logistic_regression(device):
    (winners, losers), random = games(5, 200), np.random.default_rng(1)
    home, ties, weights = random.integers(-1, 2, 200), random.random(200) < 0.2, random.integers(1, 4, 200)
    design = np.column_stack([(np.eye(5)[winners] - np.eye(5)[losers])[:, 1:], home])
    peer = sm.GLM(1 - ties / 2, design, sm.families.Binomial(), freq_weights=weights).fit(tol=1e-13)
    names = np.array(list("abcde"))
    hosts = np.where(home == 0, None, names[np.where(home > 0, winners, losers)])
    for venue in (home, hosts):
        model = fitted(
            tls.BradleyTerry(names[winners], names[losers], weights, home=venue, reference="a", ties=ties),
            device,
        )
        assert_close([*model.log_strength.tolist(), model.home_advantage.item()], [0, *peer.params])
        assert_close(model.standard_errors(), [0, *peer.bse], 1e-7)
    assert_close(
        model.win_probability(["b", "c"], "a", home=1), peer.predict([[1, 0, 0, 0, 1], [0, 1, 0, 0, 1]])
    )
    assert (
        [name for name, _ in model.ranking()]
        == model.summary().names[:5]
        == list(names[np.argsort([0, *-peer.params[:4]])])
    )


def test_a_matrix_and_rankings_are_broken_into_pairs(device):
    frame = pd.DataFrame([[math.nan, 3], [1, math.nan]], ["b", "a"], ["b", "a"])
    for model in (
        tls.BradleyTerry.from_matrix(frame),
        tls.BradleyTerry.from_rankings(["ba", "ab"], weights=[3, 1]),
    ):
        assert_close(fitted(model, device).win_probability("b", "a"), 0.75)
    assert tls.BradleyTerry.from_rankings([[2, 0, 1], [1, 2]])().item() == pytest.approx(4 * math.log(2))
    assert_close(
        fitted(tls.BradleyTerry.from_matrix([[0, 4], [1, 0]]), device).log_strength,
        [math.log(2), -math.log(2)],
    )
    with pytest.raises(ValueError, match="rankings make 199,990,000 pairs"):
        tls.BradleyTerry.from_rankings([range(20_000)])


@pytest.mark.parametrize("optimizer", [None, tls.LBFGS, tls.MM])
def test_graphs_that_are_not_strongly_connected(optimizer, device):
    for winners, losers, message in (
        ("ABCD", "BADC", r"\{'[AC]', '[BD]'\}, \{'[AC]', '[BD]'\}"),
        ("AB", "BC", r"Never lost to the rest: \{'A'\}.*Never beat the rest: \{'C'\}"),
    ):
        with pytest.warns(tls.ConvergenceWarning, match=message):
            result = tls.fit(tls.BradleyTerry(list(winners), list(losers)).to(device), optimizer, max_iter=50)
        assert result.status is tls.Status.UNBOUNDED
    model = fitted(tls.BradleyTerry(["A", "B"], ["B", "C"], l2=1.0), device, optimizer=optimizer)
    assert_close(model.log_strength, [0.401058, 0, -0.401058], 1e-6)


def test_a_home_side_that_always_wins(device):
    with pytest.warns(tls.ConvergenceWarning, match="home side won every game"):
        tls.fit(tls.BradleyTerry([0, 1], [1, 0], home=[True, True], l2=1.0).to(device))


@settings(max_examples=40)
@given(items=st.integers(2, 40), count=st.integers(1, 90))
def test_strong_groups_match_scipy(items, count):
    winners, losers = games(items, count)
    graph = scipy.sparse.coo_matrix((np.ones(count), (winners, losers)), (items, items))
    groups, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    found = tls.BradleyTerry(winners, losers, items=range(items)).strong_groups()
    assert sorted(found) == sorted(np.flatnonzero(labels == group).tolist() for group in range(groups))


@pytest.mark.parametrize("links", [600, 20_000])
def test_a_long_chain(links, device):
    low, high = np.arange(links), np.arange(1, links + 1)
    chain = fitted(tls.BradleyTerry(np.r_[high, low], np.r_[low, high], np.repeat([2, 1], links)), device)
    assert_close(chain.log_strength.diff(), [math.log(2)] * links, 1e-7)  # what a gap of 1e-19 allows


def test_many_items(device):
    winners, losers = games(100_000, 300_000)
    model = fitted(tls.BradleyTerry(winners, losers, l2=0.5, items=range(100_000)), device)
    strengths = as_array(model.log_strength)
    surprise = 1 / (1 + np.exp(strengths[winners] - strengths[losers]))
    assert_close(
        np.bincount(winners, surprise, 100_000) - np.bincount(losers, surprise, 100_000),
        0.5 * strengths,
        1e-3,
    )


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"losers": [1]}, "losers has length 1"),
        ({"losers": [1, 1]}, "losers is the same item as winners at row 1"),
        ({"winners": [0, -1]}, "winners is a negative index at row 1"),
        ({"winners": ["a", "b"]}, "mixes labels"),
        ({"home": [1, 2]}, "home is not one of"),
        ({"reference": 5}, "reference has 5"),
        ({"weights": [1, -1]}, "weights is negative at row 1"),
    ],
)
def test_bad_games_are_named(bad, message):
    with pytest.raises(ValueError, match=message):
        tls.BradleyTerry(**{"winners": [0, 1], "losers": [1, 0], **bad})


def test_baseball(public_data, device):
    hosts, visitors, home_wins, away_wins = (
        column.tolist() for _, column in pd.read_csv(public_data / "baseball.csv").items()
    )
    for home, expected in (
        (None, [0, 1.1077, 0.6839, 1.4364, 1.5814, 1.2476, 1.2945, 0]),
        (hosts * 2, [0, 1.1438, 0.7047, 1.4754, 1.6196, 1.2813, 1.3271, 0.3023]),
    ):
        model = fitted(
            tls.BradleyTerry(
                hosts + visitors, visitors + hosts, home_wins + away_wins, home=home, reference="Baltimore"
            ),
            device,
        )
        assert_close([*model.log_strength.tolist(), model.home_advantage.item()], expected, 1e-4)


def test_football(public_data, device):
    matches = (
        pd.read_csv(public_data / "football_results.csv")
        .dropna(subset="home_score")
        .query("home_score != away_score")
    )
    hosts_won = matches.home_score > matches.away_score
    winners, losers = (
        matches.home_team.where(hosts_won, matches.away_team),
        matches.away_team.where(hosts_won, matches.home_team),
    )
    model = tls.BradleyTerry(winners, losers).to(device)
    groups = model.strong_groups()
    assert (len(matches), len(model.items), len(groups), len(groups[0])) == (38_262, 336, 32, 304)
    with pytest.warns(tls.ConvergenceWarning, match="32 groups, the largest of 304"):
        tls.fit(model)
    whole = dict(model.ranking())
    inside = winners.isin(groups[0]) & losers.isin(groups[0])
    model = fitted(tls.BradleyTerry(winners[inside], losers[inside]), device)
    pairs = [
        (model.items.index(w), model.items.index(loser))
        for w, loser in zip(winners[inside], losers[inside], strict=True)
    ]
    assert_close(model.log_strength, choix.ilsr_pairwise(304, pairs, tol=1e-11, max_iter=1000), 1e-6)
    assert np.corrcoef([whole[team] for team in model.items], as_array(model.log_strength))[0, 1] > 0.999


def test_a_crosstab_is_aligned_by_label(device):
    table = pd.crosstab(pd.Series(list("AAB")), pd.Series(list("BCC")))
    pivot = pl.DataFrame({"winner": ["B", "A"], "C": [1, 1], "B": [0, 1]})
    for wins in (table, table.iloc[::-1, ::-1], pivot, pivot.to_arrow()):
        model = fitted(tls.BradleyTerry.from_matrix(wins, l2=1.0), device)
        assert model.items == list("ABC")
        assert_close(model.log_strength, [0.591, 0, -0.591], 1e-3)
    assert tls.BradleyTerry.from_matrix(pd.DataFrame({"a": [0, 1], "b": [2, 0]})).items == [0, 1]


@pytest.mark.parametrize("clustered", [False, True])
def test_sandwich_errors_match_a_logistic_regression(clustered, device):
    (winners, losers), random = games(5, 200), np.random.default_rng(1)
    home, ties, weights = random.integers(-1, 2, 200), random.random(200) < 0.2, random.uniform(0.5, 2, 200)
    design = np.column_stack([(np.eye(5)[winners] - np.eye(5)[losers])[:, 1:], home])
    groups = np.arange(200) % 31 if clustered else None
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if clustered else {"cov_type": "HC0"}
    peer = sm.GLM(1 - ties / 2, design, sm.families.Binomial(), var_weights=weights).fit(tol=1e-13, **kind)
    model = fitted(tls.BradleyTerry(winners, losers, weights, home=home, reference=0, ties=ties), device)
    assert_close(model.standard_errors(robust=True, clusters=groups), [0, *peer.bse], 1e-7)


def test_each_win_in_a_matrix_is_a_game_of_its_own(device):
    winners, losers = games(4, 100)
    table = fitted(tls.BradleyTerry.from_matrix(pd.crosstab(winners, losers)), device)
    listed = fitted(tls.BradleyTerry(winners, losers), device)
    assert_close(table.covariance(robust=True), listed.covariance(robust=True))
    with pytest.raises(ValueError, match="clusters needs a label for each game"):
        table.summary(clusters=range(100))


def test_rankings_of_equal_items_are_seldom_significant():
    random, p = np.random.default_rng(0), []
    for _ in range(100):
        summary = fitted(
            tls.BradleyTerry.from_rankings([random.permutation(10) for _ in range(40)]), "cpu"
        ).summary()
        p += summary.p
    assert 0.035 < np.mean(np.less(p, 0.05)) < 0.075
    assert "clustered, in 40 rankings" in summary


def test_a_rankings_weight_is_its_copies(device):
    random = np.random.default_rng(0)
    orders, copies = np.array([random.permutation(4) for _ in range(20)]), random.integers(0, 4, 20)
    weighted = fitted(tls.BradleyTerry.from_rankings(orders, copies), device)
    copied = fitted(tls.BradleyTerry.from_rankings(orders.repeat(copies, axis=0)), device)
    assert_close(weighted.covariance(), copied.covariance())
    assert_close(weighted.covariance(robust=True), weighted.covariance(clusters=range(20)))


def test_an_unbeaten_item_still_gives_an_order(device):
    model = tls.BradleyTerry(list("ABBBCC"), list("BCCCBD")).to(device)
    with pytest.warns(tls.ConvergenceWarning, match=r"Never lost to the rest: \{'A'\}"):
        tls.fit(model)
    assert [name for name, _ in model.ranking()] == list("ABCD")
    assert_close(model.win_probability("B", "C"), 0.75, 0.01)
    assert "Never lost to the rest" in model.summary()


@pytest.mark.parametrize("weight", [1e-6, 1e-18, 1e-40, 1e-200])
def test_an_item_with_very_light_games_is_placed_by_them(weight, device):
    """Weights that decay with age do this to a team that last played long ago."""
    winners, losers = games(30, 2000)
    weights = 0.5 ** np.random.default_rng(0).uniform(0, 3, 2000)
    sides = np.r_[winners, 30, 7, 31, 30], np.r_[losers, 7, 30, 30, 31]
    light = weight * np.array([1, 50, 3e-3, 1e-3])
    model = fitted(tls.BradleyTerry(*sides, np.r_[weights, light]), device)
    alone = fitted(tls.BradleyTerry(winners, losers, weights), device)
    strengths = as_array(model.log_strength)
    assert_close(strengths[:30] - strengths[:30].mean(), alone.log_strength, 1e-7)
    assert_close([strengths[30] - strengths[7], strengths[31] - strengths[30]], np.log([1 / 50, 3]), 1e-4)
