"""A torch module with sources in 3D, beside its plan."""

import time

import numpy as np
import torch
from cases import error
from solids import SOLIDS, bump

import madbno as mb


def test_a_field_with_sources_in_a_box(race, report):
    op = mb.learn(mb.Laplace(), SOLIDS["box"]())
    rng = np.random.default_rng(0)
    x = rng.random((1000, 3))
    plan = op.plan(x)
    pairs = [bump(center, 0.35, 0) for center in rng.uniform(0.3, 0.7, (32, 3))]
    data = np.array([u(op.boundary.nodes) for u, _ in pairs])
    source = np.array([-f(op.source_nodes) for _, f in pairs])
    tensors = torch.tensor(data), torch.tensor(source)

    def seconds(call, *arguments):
        start = time.perf_counter()
        call(*arguments)
        return time.perf_counter() - start

    field = mb.nn.Field(plan, check=False)
    setup = seconds(field, *tensors)
    wrong = error(field(*tensors).numpy(), np.array([u(x) for u, _ in pairs]))
    assert wrong < op.tol
    ours, _, checked = race(lambda: field(*tensors), lambda: seconds(plan, data, source), rounds=2)
    held = sum(buffer.nbytes for buffer in field.buffers())
    report(setup_s=setup, each_s=ours / 32, plan_s=checked / 32, held_mb=held / 1e6, error=wrong)
