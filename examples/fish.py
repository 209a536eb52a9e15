"""The fish example of Haslett, Parnell and Sweeney (2018): which type of inflation fits best?

    python examples/fish.py fish.csv [--quick]

It prints WAIC for the three types as the paper defines them, as it prints their τ, and as its
program computed them. It writes fish_data.png and fish_zeros.png. docs/paper.md explains why the
three versions differ.
"""

import argparse
import os
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import logit

import zijax as zj

WHERE = """This example needs the fish data, from UCLA's statistical consulting group:
    https://stats.idre.ucla.edu/stat/data/fish.csv
The paper's repository, github.com/andrewcparnell/ZIpaper, has a copy.
Pass the file's path as an argument, or put it in ZIJAX_FISH_CSV."""

FORMULA = "count ~ center(persons) + center(camper) | 1"
PUBLISHED = {"multiplicative": 1359, "additive, as computed": 1365, "hurdle, as computed": 1277}


class PaperOmega(eqx.Module):
    """ω = γ + τ₁ log π₀ − log(1 − π₀), or with the program's log(1 + η) as the last term.

    The fields are arrays, so all four variants share one compiled sampler.
    """

    tau1: np.ndarray
    as_computed: np.ndarray

    def __call__(self, gamma, base):
        substitute = jnp.log1p(jnp.where(self.as_computed, base.eta, 0))
        return gamma + self.tau1 * base.l0 - jnp.where(self.as_computed, substitute, base.l1)


def variant(tau1, *, as_computed):
    return zj.inflation.Custom(PaperOmega(np.array(tau1), np.array(as_computed)))


TYPES = {
    "multiplicative": "multiplicative",
    "additive": "additive",
    "hurdle": "hurdle",
    "additive, as printed": variant(0.0, as_computed=False),
    "hurdle, as printed": variant(-1.0, as_computed=False),
    "additive, as computed": variant(0.0, as_computed=True),
    "hurdle, as computed": variant(-1.0, as_computed=True),
}


def read_fish(path):
    """The data without the catches of 65 and 149, which the paper leaves out."""
    fish = pd.read_csv(path)
    return fish[fish["count"] < 65]


def waic_table(posteriors):
    with warnings.catch_warnings():
        # A Poisson fits the largest catches badly, which the `n_doubtful` column shows.
        warnings.filterwarnings("ignore", ".*WAIC may be unreliable", zj.FitWarning)
        table = zj.bayes.compare(posteriors, criterion="waic").loc[list(posteriors)]
    table["published"] = pd.Series(PUBLISHED)
    return table.drop(columns="weight").rename(columns={"estimate": "WAIC"})


def draw_data(fish):
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    histogram, *boxes = figure.subplots(1, 3)
    histogram.hist(fish["count"], np.arange(fish["count"].max() + 2) - 0.5)
    histogram.set(xlabel="Fish caught", ylabel="Groups")
    labels = {"persons": "People in the group", "camper": "Brought a camper van"}
    for ax, (column, label) in zip(boxes, labels.items(), strict=True):
        levels, counts = zip(*fish.groupby(column)["count"], strict=True)
        ax.boxplot(counts, tick_labels=["no", "yes"] if column == "camper" else levels)
        ax.set(xlabel=label, ylabel="Fish caught")
    return figure


def draw_zeros(posteriors, fish):
    """Posterior medians of π̃₀ against π₀, at each combination of the covariates."""
    cells = fish[["persons", "camper"]].drop_duplicates().reset_index(drop=True)
    markers = dict(zip(sorted(set(cells["persons"])), "os^D", strict=True))
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    axes, legend = figure.subplots(1, 2), []
    for number, (name, post) in enumerate(posteriors.items()):
        colour = f"C{number}"
        base = post.predict(cells, "base_prob_zero", quantile=0.5).sort_values()
        modified = post.predict(cells, "prob_zero", quantile=0.5)[base.index]
        legend.append(Line2D([], [], color=colour, label=name))
        for ax, scale in zip(axes, (np.asarray, logit), strict=True):
            ax.plot(scale(base), scale(modified), color=colour, linewidth=1)
            for row, (persons, camper) in cells.iterrows():
                style = {"marker": markers[persons], "mfc": colour if camper else "white"}
                ax.plot(scale(base[row]), scale(modified[row]), color=colour, **style)
    for ax, prefix in zip(axes, ("", "logit "), strict=True):
        ax.set(xlabel=rf"{prefix}$\pi_0$", ylabel=rf"{prefix}$\tilde\pi_0$")
    axes[0].set_ylim(0, 1)
    keys = {f"group of {persons}": (marker, "grey") for persons, marker in markers.items()}
    for label, (marker, fill) in (keys | {"hollow: no camper van": ("o", "white")}).items():
        legend.append(Line2D([], [], color="grey", ls="", marker=marker, mfc=fill, label=label))
    figure.legend(handles=legend, loc="outside right center", frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", default=os.environ.get("ZIJAX_FISH_CSV"))
    parser.add_argument("--quick", action="store_true", help="only the two models as computed")
    arguments = parser.parse_args()
    if not arguments.path:
        print(WHERE)
        return
    if not os.path.isfile(arguments.path):
        parser.error(f"There is no file {arguments.path!r}.\n{WHERE}")

    fish = read_fish(arguments.path)
    posteriors = {
        name: zj.fit_bayes(FORMULA, fish, inflation=inflation, seed=0)
        for name, inflation in TYPES.items()
        if not arguments.quick or "computed" in name
    }
    print(waic_table(posteriors).to_string(float_format="{:.1f}".format, na_rep=""))
    drawn = ("multiplicative", "additive", "hurdle", "hurdle, as computed")
    shown = {name: posteriors[name] for name in drawn if name in posteriors}
    draw_data(fish).savefig("fish_data.png", dpi=120)
    draw_zeros(shown, fish).savefig("fish_zeros.png", dpi=120)
    print("Wrote fish_data.png and fish_zeros.png.")


if __name__ == "__main__":
    main()
