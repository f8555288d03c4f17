"""The tables and the plots."""

import numpy as np
from diagnosis import diagnosed, of_the_rule
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from problems import (
    DETUNED,
    DIRICHLET,
    MIXED,
    PROBLEMS,
    PUBLISHED,
    PUBLISHED_3D,
    PUBLISHED_DEPTH,
    PUBLISHED_LOSS,
    PUBLISHED_MIXED_U,
    WIDTHS,
    Solutions,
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
    epochs = f"{settings.epochs:,} epochs"
    budget = f"{settings.seconds:g} s" if settings.seconds else epochs
    ours = ["adam", "optimum", *defaults]
    head = ["", "Published", f"Adam, {epochs}", "Least squares in Adam's place", *titles]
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
        "Helmholtz, by the kind of test solution": table(
            [head[0], *head[2:4]],
            [
                [f"k = {PROBLEMS[n].k}, {kind}", *(of_some(of(m, n), chosen) for m in ours[:2])]
                for n in ("k10", "k100")
                for kind, chosen in kinds(Solutions(PROBLEMS[n], settings.tests).ratios).items()
                if chosen.any()
            ],
        ),
        "The trapezoidal rule: u inside, from exact boundary data": table(
            ["", "Nodes between the corners", "Nodes on the corners"],
            [
                [PROBLEMS[n].title, *(number(of_the_rule(n, settings, t)) for t in (0.5, 0))]
                for n in ("laplace", "k1")
            ],
        ),
        "Adam's training loss": losses(results, settings),
        "3D": in_3d(results),
        "Time to learn": table(
            head,
            [
                [
                    p.title,
                    f"{PUBLISHED[n]['adam'][0]} h",
                    f"{of('adam', n)['seconds'] / 60:.0f} min",
                    f"{of('optimum', n)['seconds']:.2g} s",
                    *(f"{of(m, n)['seconds']:.2g} s" for m in defaults),
                ]
                for n, p in DIRICHLET.items()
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
    plot_losses(of).savefig(folder / "paper-loss.png", dpi=80)
    note = f"Adam trained for {epochs}, and the DeepONets for {budget}"
    plot_errors(of, note).savefig(folder / "paper-errors.png", dpi=70, bbox_inches="tight")


def kinds(ratios):
    return {
        "sin × sin": ratios < 1,
        "sin × sinh, c up to 1.25 k": (ratios >= 1) & (ratios < 1.25),
        "sin × sinh, steeper": ratios >= 1.25,
    }


def of_some(run, chosen):
    return pair(*(np.array(run[each])[chosen].mean() for each in ("each_dudn", "each_inside")))


def losses(results, settings):
    head = ["", "Published", "Ours", "Of the median sample", "In the worst 1% of samples"]
    head += ["In two directions", "The optimum's largest weight"]
    rows = []
    for name, published in PUBLISHED_LOSS.items():
        found = diagnosed(name, settings)
        sizes = published, min(results[f"adam-{name}"][name]["history"]), found["median"]
        shares = (f"{found[where]:.0%}" for where in ("samples", "directions"))
        rows.append([PROBLEMS[name].title, *map(number, sizes), *shares, number(found["needed"])])
    for name in ("k100", "detuned"):
        history = results[f"hastened-{name}"][name]["history"]
        title = f"k = {(PROBLEMS | DETUNED)[name].k}, 30 × the step, {len(history):,} epochs"
        rows.append([title, "", number(min(history)), *[""] * 4])
    return table(head, rows)


def in_3d(results):
    adam, optimum, default = (results[f"{m}-cube"]["cube"] for m in ("adam", "optimum", "default"))

    def row(title, run, *rest):
        return [title, number(run["dudn"]), number(run["example"]), *rest]

    published = number(PUBLISHED_3D["loss"]), f"{PUBLISHED_3D['hours']} h"
    spent = number(min(adam["history"])), f"{adam['seconds'] / 60:.0f} min"
    return table(
        ["", "Error of ∂u/∂n", "For the paper's example", "Training loss", "Time"],
        [
            ["Published", number(PUBLISHED_3D["dudn"]), "", *published],
            row(f"Adam, {len(adam['history']):,} epochs", adam, *spent),
            row("Least squares in Adam's place", optimum, "", ""),
            row("Default", default, "", f"{default['seconds']:.2g} s"),
        ],
    )


def number(x, digits=1):
    mantissa, exponent = f"{x * (1 + 1e-12):.{digits}e}".split("e")  # A half rounds up.
    return f"{mantissa}e{int(exponent)}" if int(exponent) else mantissa


def pair(first, second):
    return f"{number(first)}, {number(second)}"


def errors(run):
    return pair(run["dudn"], run["inside"])


def table(head, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows])


def plot_losses(of):
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for name, problem in PROBLEMS.items():
        if name != "poisson":
            history = of("adam", name)["history"]
            axes.loglog(1 + np.arange(len(history)), history, label=problem.title)
    axes.set(xlabel="epoch", ylabel="training loss", title="The paper's recipe")
    axes.legend()
    return figure


def plot_errors(of, note):
    names = ("laplace", "poisson", "k10", "k100")
    figure = Figure((11.5, 9.6), layout="constrained")
    grid = figure.subplots(len(names), len(METHODS), subplot_kw={"xticks": [], "yticks": []})
    for row, name in zip(grid, names, strict=True):
        row[0].set_ylabel(PROBLEMS[name].title)
        for axes, (method, title) in zip(row, METHODS.items(), strict=True):
            field = np.reshape(of(method, name)["field"], (100, 100)).clip(1e-9, 1)
            image = axes.imshow(field, norm=LogNorm(1e-9, 1), origin="lower")
            axes.set_title(title if name == names[0] else "")
    figure.suptitle(f"One test solution for each equation; {note}")
    figure.colorbar(image, ax=grid, label="error over the largest |u|", shrink=0.6)
    return figure
