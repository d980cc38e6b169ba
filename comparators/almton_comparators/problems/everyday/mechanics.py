"""Energies, kinematics and control."""

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from almton_comparators.problems.case import Case, by_name, seeded
from almton_core.arrays import Array


def _loose_cluster() -> Any:
    lattice = np.array([(i, j, k) for i in range(3) for j in range(3) for k in range(2)], float)[:13]
    return (1.15 * lattice + seeded().normal(0, 0.08, (13, 3))).ravel()


def lj_pdist() -> Case:
    """Uses: pdist, six rigid-body null directions, n = 39."""

    def f(p: Array) -> Any:
        r6 = pdist(p.reshape(-1, 3)) ** 6
        return 4 * np.sum(1 / r6**2 - 1 / r6)

    return f, _loose_cluster()


def _hand_position(q: Array) -> Array:
    links = [
        (0, 0.15, np.pi / 2),
        (-0.25, 0, 0),
        (-0.2, 0, 0),
        (0, 0.13, np.pi / 2),
        (0, 0.09, -np.pi / 2),
        (0, 0.09, 0),
    ]
    frame = np.eye(4)
    for angle, (a, d, twist) in zip(q, links, strict=True):
        c, s, u, v = np.cos(angle), np.sin(angle), np.cos(twist), np.sin(twist)
        frame = frame @ np.array(
            [[c, -s * u, s * v, a * c], [s, c * u, -c * v, a * s], [0, v, u, d], [0, 0, 0, 1]]
        )
    return frame[:3, 3]


def ik_norm() -> Case:
    """Uses: chain of 4x4 matrices, unsquared distance that reaches zero, redundant joints."""
    return (lambda q: np.linalg.norm(_hand_position(q) - [0.2, 0.15, 0.3])), np.full(6, 0.3)


def ik_squared() -> Case:
    """Uses: as ik_norm, squared: a manifold of zero-residual minimizers."""
    return (lambda q: np.sum((_hand_position(q) - [0.2, 0.15, 0.3]) ** 2)), np.full(6, 0.3)


def mpc_bicycle() -> Case:
    """Uses: rollout loop with math.cos, state list, n = 20."""

    def f(u: Array) -> Any:
        x = y = heading = cost = 0.0
        speed = 1.0
        for push, steer in u.reshape(-1, 2):
            x, y = x + 0.3 * speed * math.cos(heading), y + 0.3 * speed * math.sin(heading)
            heading, speed = heading + 0.3 * speed * math.tan(steer) / 2.5, speed + 0.3 * push
            cost += (x - 5) ** 2 + (y - 2) ** 2 + push**2 + 10 * steer**2
        return cost

    return f, np.zeros(20)


def vqe() -> Case:
    """Uses: complex gates, np.kron, np.vdot, redundant angles, n = 12."""
    I, X, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])

    def three(a: Any, b: Any, c: Any) -> Any:
        return np.kron(np.kron(a, b), c)

    H = -three(Z, Z, I) - three(I, Z, Z) - 0.8 * (three(X, I, I) + three(I, X, I) + three(I, I, X))
    entangle = np.diag([1, 1, 1, -1, 1, 1, -1, 1])

    def gate(a: float, b: float) -> Any:
        return np.diag([np.exp(-0.5j * b), np.exp(0.5j * b)]) @ np.array(
            [[np.cos(a / 2), -np.sin(a / 2)], [np.sin(a / 2), np.cos(a / 2)]]
        )

    def f(p: Array) -> Any:
        state = np.eye(8, dtype=complex)[0]
        for layer in p.reshape(2, 3, 2):
            state = entangle @ three(*[gate(a, b) for a, b in layer]) @ state
        return np.real(np.vdot(state, H @ state))

    return f, seeded().random(12)


CASES = by_name(lj_pdist, ik_norm, ik_squared, mpc_bicycle, vqe)
