"""The tables and the plots."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from problems import (
    DIRICHLET,
    MIXED,
    PROBLEMS,
    PUBLISHED,
    PUBLISHED_DEPTH,
    PUBLISHED_MIXED_U,
    WIDTHS,
)

METHODS = {
    "adam": "Adam",
    "mad": "MAD-DeepONet",
    "pi": "PI-DeepONet",
    "default0.01": "Default, tol = 1e-2",
}


def write_report(results, settings, folder):
    def of(method, name):
        return results[
            f"{method}-{'laplace' if name == 'poisson' and method not in ('mad', 'pi') else name}"
        ][name]

    defaults = [f"default{tol or ''}" for tol in settings.tols]
    titles = [f"Default, `tol` = {number(tol or 1e-8, 0)}" for tol in settings.tols]
    budget = f"{settings.seconds:g} s" if settings.seconds else f"{settings.epochs:,} epochs"
    ours = ["adam", "optimum", *defaults]
    head = ["", "Published", f"Adam, {budget}", "Least squares in Adam's place", *titles]
    tables = {
        "Errors": table(
            head,
            [
                [p.title, pair(*PUBLISHED[n]["adam"][1:]), *(errors(of(m, n)) for m in ours)]
                for n, p in PROBLEMS.items()
            ],
        ),
        "Mixed conditions: u on the boundary": table(
            head,
            [
                [p.title, number(PUBLISHED_MIXED_U[n]), *(number(of(m, n)["u"]) for m in ours)]
                for n, p in MIXED.items()
            ],
        ),
        "Helmholtz: u inside, for the sin × sin half of the test set alone": table(
            [head[0], *head[2:]],
            [
                [PROBLEMS[n].title, *(number(of(m, n)["waves"]) for m in ours)]
                for n in ("k10", "k100")
            ],
        ),
        "Time to learn": table(
            head,
            [
                [
                    p.title,
                    f"{PUBLISHED[n]['adam'][0]} h",
                    f"{of('adam', n)['seconds']:.0f} s, {len(of('adam', n)['history'])} epochs",
                    f"{of('optimum', n)['seconds']:.2g} s",
                    *(share(of(m, n), of("adam", n)) for m in defaults),
                ]
                for n, p in PROBLEMS.items()
                if n != "poisson"
            ],
        ),
        "Baselines": table(
            [
                "",
                *(f"{METHODS[m]}, {when}" for m in ("mad", "pi") for when in ("published", budget)),
            ],
            [
                [
                    p.title,
                    *(
                        cell
                        for m in ("mad", "pi")
                        for cell in (
                            f"{pair(*PUBLISHED[n][m][1:])} ({PUBLISHED[n][m][0]:.0f} h)",
                            f"{errors(of(m, n))} ({len(of(m, n)['history'])} epochs)",
                        )
                    ),
                ]
                for n, p in DIRICHLET.items()
            ],
        ),
        "Depth and width": table(
            ["Hidden layers", *(f"{n} wide: published, {budget}" for n in WIDTHS)],
            [
                [
                    str(depth),
                    *(
                        pair(theirs, results[f"hidden-{depth}x{n}"]["laplace"]["inside"])
                        for n, theirs in zip(WIDTHS, row, strict=True)
                    ),
                ]
                for depth, row in PUBLISHED_DEPTH.items()
            ],
        ),
    }
    text = "\n".join(f"### {title}\n\n{rows}" for title, rows in tables.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    print(text)
    plot_losses(of, budget).savefig(folder / "paper-loss.png", dpi=80)
    plot_errors(of, budget).savefig(folder / "paper-errors.png", dpi=70, bbox_inches="tight")


def number(x, digits=1):
    mantissa, exponent = f"{x * (1 + 1e-12):.{digits}e}".split("e")  # A half rounds up.
    return f"{mantissa}e{int(exponent)}" if int(exponent) else mantissa


def pair(first, second):
    return f"{number(first)}, {number(second)}"


def errors(run):
    return pair(run["dudn"], run["inside"])


def share(run, adam):
    return f"{run['seconds']:.2g} s (1/{adam['seconds'] / run['seconds']:.0f})"


def table(head, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows])


def plot_losses(of, budget):
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for name, problem in PROBLEMS.items():
        if name != "poisson":
            history = of("adam", name)["history"]
            axes.loglog(1 + np.arange(len(history)), history, label=problem.title)
    axes.set(xlabel="epoch", ylabel="training loss", title=f"The paper's recipe, {budget} each")
    axes.legend()
    return figure


def plot_errors(of, budget):
    names = ("laplace", "poisson", "k10", "k100")
    figure = Figure((11.5, 9.6), layout="constrained")
    grid = figure.subplots(len(names), len(METHODS), subplot_kw={"xticks": [], "yticks": []})
    for row, name in zip(grid, names, strict=True):
        row[0].set_ylabel(PROBLEMS[name].title)
        for axes, (method, title) in zip(row, METHODS.items(), strict=True):
            field = np.reshape(of(method, name)["field"], (100, 100)).clip(1e-9, 1)
            image = axes.imshow(field, norm=LogNorm(1e-9, 1), origin="lower")
            axes.set_title(title if name == names[0] else "")
    figure.suptitle(f"One test solution for each equation; networks trained for {budget}")
    figure.colorbar(image, ax=grid, label="error over the largest |u|", shrink=0.6)
    return figure
