"""Every run of the reproduction, by name."""

from functools import partial

import cube
import torch
from deeponet import baseline
from operators import deep, default, hastened, optimum, recipe
from problems import DIRICHLET, PROBLEMS, PUBLISHED_DEPTH, WIDTHS

import madbno as mb


def jobs(settings):
    # Poisson's operator is Laplace's.
    learned, found = [name for name in PROBLEMS if name != "poisson"], {}
    for name in learned:
        found |= {
            f"default{tol or ''}-{name}": partial(default, name, tol=tol) for tol in settings.tols
        }
        found[f"optimum-{name}"] = partial(optimum, name)
    found |= {f"adam-{name}": partial(recipe, name) for name in learned}
    found |= {f"hastened-{name}": partial(hastened, name) for name in ("k100", "detuned")}
    found |= {"default-cube": cube.default, "optimum-cube": cube.optimum, "adam-cube": cube.recipe}
    for name in DIRICHLET:
        found |= {f"{kind}-{name}": partial(baseline, name, kind=kind) for kind in ("mad", "pi")}
    for depth in PUBLISHED_DEPTH:
        found |= {f"hidden-{depth}x{n}": partial(deep, hidden=[n] * depth) for n in WIDTHS}
    return found


def run(job, settings):
    mb.set_num_threads(1)
    torch.set_num_threads(1)
    return jobs(settings)[job](settings)
