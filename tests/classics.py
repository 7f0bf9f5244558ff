"""Test problems of Hock and Schittkowski (1981) and of Moré, Garbow and Hillstrom (1981), written
from their formulas, with their starts and published optima. Inequalities are g(x) ≥ 0 here."""

# ruff: noqa: E501
import math
from typing import Any, NamedTuple

import torch
from torch import atan, cos, exp, log, sin, sqrt

INF, R2 = math.inf, math.sqrt(2)


class Problem(NamedTuple):
    f: Any
    start: list
    #: The optimum, then any other published local ones.
    optima: list
    eq: Any = None
    ge: Any = None
    bounds: Any = None


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def steps(count):
    return torch.arange(1, count + 1, dtype=torch.float64)


def squares(residuals):
    return lambda *x: sum((r**2).sum() for r in residuals(*x))


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def wood(a, b, c, d):
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def helical(a, b, c):
    turn = atan(b / a) / (2 * math.pi) + 0.5 * (a < 0)
    return 10 * (c - 10 * turn), 10 * (sqrt(a**2 + b**2) - 1), c


def bard(a, b, c):
    y = vector(14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439) / 100
    u = steps(15)
    return [y - a - u / ((16 - u) * b + u.minimum(16 - u) * c)]


def meyer(a, b, c):
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y += [8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]
    return [a * exp(b / (45 + 5 * steps(16) + c)) - vector(*y)]


def kowalik(a, b, c, d):
    y = vector(1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246) / 1e4
    u = vector(4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625)
    return [y - a * (u**2 + u * b) / (u**2 + u * c + d)]


def box(a, b, c):
    t = steps(10) / 10
    return [exp(-t * a) - exp(-t * b) - c * (exp(-t) - exp(-10 * t))]


def brown_dennis(a, b, c, d):
    t = steps(20) / 5
    return [(a + t * b - exp(t)) ** 2 + (c + d * sin(t) - cos(t)) ** 2]


def varied(*x):
    total = steps(len(x)) @ (torch.stack(x) - 1)
    return torch.stack(x) - 1, total, total**2


def hs110(*x):
    x = torch.stack(x)
    return (log(x - 2) ** 2 + log(10 - x) ** 2).sum() - x.prod() ** 0.2


# fmt: off
PROBLEMS = {
    "HS1": Problem(rosenbrock, [-2, 1], [0], bounds=([-INF, -1.5], None)),
    "HS2": Problem(rosenbrock, [-2, 1], [0.0504261879, 4.9412293], bounds=([-INF, 1.5], None)),
    "HS3": Problem(lambda a, b: b + 1e-5 * (b - a) ** 2, [10, 1], [0], bounds=([-INF, 0], None)),
    "HS4": Problem(lambda a, b: (a + 1) ** 3 / 3 + b, [1.125, 0.125], [8 / 3], bounds=([1, 0], None)),
    "HS5": Problem(lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [0, 0],
                   [-math.sqrt(3) / 2 - math.pi / 3], bounds=([-1.5, -3], [4, 3])),
    "HS6": Problem(lambda a, b: (1 - a) ** 2, [-1.2, 1], [0], lambda a, b: [10 * (b - a**2)]),
    "HS7": Problem(lambda a, b: log(1 + a**2) - b, [2, 2], [-math.sqrt(3)],
                   lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    "HS10": Problem(lambda a, b: a - b, [-10, 10], [-1],
                    ge=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    "HS11": Problem(lambda a, b: (a - 5) ** 2 + b**2 - 25, [4.9, 0.1], [-8.498464223],
                    ge=lambda a, b: [b - a**2]),
    "HS12": Problem(lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [0, 0], [-30],
                    ge=lambda a, b: [25 - 4 * a**2 - b**2]),
    "HS14": Problem(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], [9 - 2.875 * math.sqrt(7)],
                    lambda a, b: [a - 2 * b + 1], lambda a, b: [1 - a**2 / 4 - b**2]),
    "HS18": Problem(lambda a, b: 0.01 * a**2 + b**2, [2, 2], [5],
                    ge=lambda a, b: [a * b - 25, a**2 + b**2 - 25], bounds=([2, 0], 50)),
    "HS19": Problem(lambda a, b: (a - 10) ** 3 + (b - 20) ** 3, [20.1, 5.84], [-6961.81381],
                    ge=lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100,
                                     82.81 - (b - 5) ** 2 - (a - 6) ** 2], bounds=([13, 0], 100)),
    "HS21": Problem(lambda a, b: 0.01 * a**2 + b**2 - 100, [-1, -1], [-99.96],
                    ge=lambda a, b: [10 * a - b - 10], bounds=([2, -50], 50)),
    "HS26": Problem(lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, [-2.6, 2, 2], [0],
                    lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    "HS27": Problem(lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [2, 2, 2], [0.04],
                    lambda a, b, c: [a + c**2 + 1]),
    "HS28": Problem(lambda a, b, c: (a + b) ** 2 + (b + c) ** 2, [-4, 1, 1], [0],
                    lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    "HS29": Problem(lambda a, b, c: -a * b * c, [1, 1, 1], [-16 * R2],
                    ge=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    "HS35": Problem(lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
                    [0.5] * 3, [1 / 9], ge=lambda a, b, c: [3 - a - b - 2 * c], bounds=(0, None)),
    "HS37": Problem(lambda a, b, c: -a * b * c, [10] * 3, [-3456], bounds=(0, 42),
                    ge=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c]),
    "HS38": Problem(wood, [-3, -1, -3, -1], [0], bounds=(-10, 10)),
    "HS39": Problem(lambda a, b, c, d: -a, [2] * 4, [-1],
                    lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    "HS40": Problem(lambda a, b, c, d: -a * b * c * d, [0.8] * 4, [-0.25],
                    lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    "HS43": Problem(lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * (a + b) - 21 * c + 7 * d,
                    [0] * 4, [-44],
                    ge=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                           10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                           5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    "HS64": Problem(lambda a, b, c: 5 * a + 5e4 / a + 20 * b + 72e3 / b + 10 * c + 144e3 / c,
                    [1] * 3, [6299.842428], ge=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c],
                    bounds=(1e-5, None)),
    "HS65": Problem(lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [-5, 5, 0],
                    [0.9535288567], ge=lambda a, b, c: [48 - a**2 - b**2 - c**2],
                    bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5])),
    "HS71": Problem(lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], [17.0140173],
                    lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
                    lambda a, b, c, d: [a * b * c * d - 25], (1, 5)),
    "HS78": Problem(lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], [-2.91970041],
                    lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10,
                                           b * c - 5 * d * e, a**3 + b**3 + 1]),
    "HS110": Problem(hs110, [9] * 10, [-45.77846971], bounds=(2.001, 9.999)),
    "Freudenstein and Roth": Problem(
        squares(lambda a, b: [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]),
        [0.5, -2], [0, 48.9842]),
    "Powell, badly scaled": Problem(
        squares(lambda a, b: [1e4 * a * b - 1, exp(-a) + exp(-b) - 1.0001]), [0, 1], [0]),
    "Brown, badly scaled": Problem(squares(lambda a, b: [a - 1e6, b - 2e-6, a * b - 2]), [1, 1], [0]),
    "Beale": Problem(squares(lambda a, b: [vector(1.5, 2.25, 2.625) - a * (1 - torch.stack([b, b**2, b**3]))]),
                     [1, 1], [0]),
    "Jennrich and Sampson": Problem(
        squares(lambda a, b: [2 + 2 * steps(10) - exp(steps(10) * a) - exp(steps(10) * b)]),
        [0.3, 0.4], [124.362]),
    "helical valley": Problem(squares(helical), [-1, 0, 0], [0]),
    "Bard": Problem(squares(bard), [1, 1, 1], [8.21487e-3, 17.4286]),
    "Meyer": Problem(squares(meyer), [0.02, 4000, 250], [87.9458]),
    "Box": Problem(squares(box), [0, 10, 20], [0]),
    "Powell, singular": Problem(
        lambda a, b, c, d: (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4,
        [3, -1, 0, 1], [0]),
    "Kowalik and Osborne": Problem(squares(kowalik), [0.25, 0.39, 0.415, 0.39], [3.07505e-4, 1.02734e-3]),
    "Brown and Dennis": Problem(squares(brown_dennis), [25, 5, -5, -1], [85822.2]),
    "penalty I": Problem(lambda *x: sum(1e-5 * (v - 1) ** 2 for v in x) + (sum(v**2 for v in x) - 0.25) ** 2,
                         [1, 2, 3, 4], [2.24997e-5]),
    "variably dimensioned": Problem(squares(varied), (1 - steps(10) / 10).tolist(), [0]),
}
# fmt: on
