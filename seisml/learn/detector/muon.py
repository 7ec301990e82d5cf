"""Muon (Jordan and others, 2024): momentum whose steps are made orthogonal, so that rare directions learn as fast as
common ones.

PyTorch's own takes only matrices, not convolutions, and works in bfloat16, which most CPUs only emulate.
"""

from collections.abc import Iterable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

_MOMENTUM, _BETA_2 = 0.93, 0.99
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_FEWEST_ROWS = 4  # biases and output layers have too few directions, and take Adam's steps


class Muon(torch.optim.Optimizer):
    """Steps are scaled to the size of Adam's, so one learning rate serves all weights."""

    def __init__(self, weights: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(weights, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    if weights.grad is not None:
                        weights.mul_(1 - group["lr"] * group["weight_decay"] * (weights.ndim > 1))
                        weights.sub_(self._direction(weights.grad, self.state[weights]), alpha=group["lr"])
        return loss

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
        if not state:
            state.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient), n_steps=0)
        state["n_steps"] += 1
        ahead = gradient.lerp(state["mean"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
        if gradient.ndim > 1 and len(gradient) >= _FEWEST_ROWS:
            matrix = ahead.flatten(1)
            return (0.2 * max(matrix.shape) ** 0.5 * orthogonalised(matrix)).view_as(gradient)
        square = state["square"].lerp_(gradient * gradient, 1 - _BETA_2) / (1 - _BETA_2 ** state["n_steps"])
        return ahead / (square.sqrt() + 1e-8)


def orthogonalised(matrix: Float[Tensor, "row column"]) -> Float[Tensor, "row column"]:
    """The same singular vectors, with all singular values near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T.contiguous()
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix
