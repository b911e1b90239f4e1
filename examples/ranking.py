"""A Bradley-Terry ranking of a simulated league, with a home advantage."""

import argparse

import numpy as np

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

random = np.random.default_rng(0)
teams, strengths = np.array(["Ash", "Birch", "Cedar", "Elm", "Oak"]), np.linspace(-1, 1, 5)
hosts = random.integers(5, size=500 if options.quick else 50_000)
visitors = (hosts + random.integers(1, 5, size=len(hosts))) % 5
host_won = random.logistic(size=len(hosts)) < strengths[hosts] - strengths[visitors] + 0.3

winners, losers = teams[np.where(host_won, hosts, visitors)], teams[np.where(host_won, visitors, hosts)]
model = tls.BradleyTerry(winners, losers, home=teams[hosts])
tls.fit(model)
print(model.summary())
print(f"Ash at home beats Oak with probability {model.win_probability('Ash', 'Oak', home=1):.2f}")
