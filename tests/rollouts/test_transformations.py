"""The pure functions under two transformations. `make audit` tries every order."""

import jax
import numpy as np
import pytest
import transformations

import safelqr_jax as sl

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


@pytest.mark.parametrize(("kind", "name"), transformations.CASES)
def test_a_batched_loss_has_a_gradient_or_is_refused_by_name(kind, name):
    assert list(transformations.faults(kind, name, [("grad", "vmap")])) == []


def test_the_gradient_of_a_batch_through_the_shield_is_that_of_differences():
    agent = sl.make_agent(transformations.SCENARIOS["matrices"], "static")
    state, positions = agent.init(jax.random.key(0)), np.array([[0.2, 0.1], [2, -0.3], [-1.5, 2]])

    @jax.jit
    @jax.value_and_grad
    def loss(k):
        return jax.vmap(lambda x: agent.step(state, x, wanted=-k * x)[1])(positions).sum()

    slope, differences = float(loss(0.2)[1]), (loss(0.2 + 1e-5)[0] - loss(0.2 - 1e-5)[0]) / 2e-5
    assert slope == pytest.approx(float(differences), rel=1e-4)
    assert slope != pytest.approx(-positions.sum(), rel=0.1)  # so the shield did act
