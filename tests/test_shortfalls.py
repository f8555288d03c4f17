"""A check gives its kind, its place and its cure as data, and every kind has words."""

import pickle

import numpy as np
import pytest
from cases import SHAPES, operator, unrefined

import madbno as mb
from madbno.shortfalls._shortfall import Cure, Kind, Result, Shortfall
from madbno.shortfalls._warning import collected_shortfalls
from madbno.shortfalls._wording import in_words

FACTS = "amplification clearance distance gigabytes k most radius ratio reached resolution spacing"


def found_by(call):
    with collected_shortfalls() as shortfalls:
        call()
    (shortfall,) = shortfalls
    return shortfall


def on_top(function):
    return {"top": function, "left": 0, "right": 0, "bottom": 0}


def test_every_kind_has_words_of_its_own():
    facts = dict.fromkeys(FACTS.split(), 2.0) | {"what": "mesh", "name": "sigma", "steps": 7}
    messages = set()
    for kind in Kind:
        cause = Shortfall(kind, np.array([1, 2]), "{lid}", Cure(0.1, 0.1, 0.1), facts)
        messages.add(message := in_words(cause.of(Result.OPERATOR, 0.5, 1e-3)))
        assert "None" not in message
        assert "{" not in message.replace("{lid}", "")
    assert len(messages) == len(Kind)


def test_a_jump_is_found_with_its_place_and_its_part():
    op = unrefined("square", tol=1e-4)
    found = found_by(lambda: op.solve(on_top(lambda x: 1.0 * (x[:, 0] < 0.3701))))
    assert (found.kind, found.part, found.cure) == (Kind.JUMP, "top", Cure(new_part=True))
    assert found.where == pytest.approx([0.3701, 1], abs=1e-4)
    assert (found.result, found.tol) == (Result.SOLUTIONS, 1e-4)
    assert in_words(pickle.loads(pickle.dumps(found))) == in_words(found)


@pytest.mark.parametrize(
    ("kind", "data", "source"),
    [
        (Kind.SHORT_WAVES, on_top(lambda x: np.sin(100 * np.pi * x[:, 0])), None),
        (Kind.CLOSE_POINT_SOURCE, 0, mb.PointSources((0.4, 0.01), 1)),
    ],
)
def test_the_resolution_that_a_shortfall_names_cures_it(kind, data, source):
    found = found_by(lambda: unrefined("square", tol=1e-4).solve(data, source))
    assert found.kind is kind
    finer = mb.learn(mb.Laplace(), SHAPES["square"](), tol=1e-4, resolution=found.cure.resolution)
    assert finer.solve(data, source).error < 1e-4 < found.error


def test_a_batch_counts_the_solutions_that_miss():
    op = operator("square", tol=1e-4)
    noise = np.random.default_rng(0).normal(size=len(op.boundary))
    found = found_by(
        lambda: op.solve(op.boundary.nodes.sum(axis=1) + np.outer([0, 1e-3, 0, 1e-3, 0], noise))
    )
    assert (found.kind, found.count) == (Kind.NOISE, (2, 0, 5))
    assert found.cure.tol > found.error
