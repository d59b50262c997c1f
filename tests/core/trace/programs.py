"""Random programs of the operations that are compiled, as source text.

In a template, {s} is any scalar and {v} any vector of three, of whatever type; {S} and {V} are
such as floats. A trace does not keep the sign of a zero or a NaN, so ``unsigned`` hides it.
"""

import math
import re

import numpy as np
import torch
import torch.nn.functional as F
from hypothesis import strategies as some


def each(template, names):
    return [template.replace("@", name) for name in names.split()]


NUMBERS = ["0", "1", "2", "-3", "7", "0.0", "0.1", "-0.5", "1.5", "3.0", "math.inf", "-math.inf"]
NUMBERS += ["math.nan"]
CURVES = "exp log sqrt sin cos tan tanh sinh cosh log1p expm1 log2 log10"
COMPARISONS = "< <= > >= == !="

NUMPY = {
    "leaves": {
        "s": ["t", "y[0]", "y[1]", "y[2]", "y[0]", "t", "True", "float(t)", *NUMBERS],
        "v": [
            "y",
            "y",
            "(y > 0)",
            "(2 * y).astype(int)",
            "TABLE[:3]",
            "np.log(y)",
            "(1 / (y > 0))",
        ],
    },
    "s": [
        *each("({s} @ {s})", f"+ - * & | ^ and or {COMPARISONS}"),
        *each("({s} @ unsigned({s}))", "/ // %"),
        *each("(int({s}) @ int({s}))", "/ // % &"),
        *each("(float({s}) @ {s})", "> < +"),
        *each("((float({s}) > 0) @ (math.sin({s}) < 0))", "+ - * &"),
        *each("(({s} > 0) @ ({s} < 1))", "+ * ^ |"),
        *each("(unsigned({s}) ** @)", "2 3 0 -1 -2.0"),
        *each("(int({s}) & @)", "1 3"),
        *each("@({s})", "- + ~ abs float int bool round np.float64"),
        *each("np.@({S})", f"{CURVES} arctan arcsin arccos arcsinh exp2 cbrt rint fabs"),
        *each("np.@({s})", "floor ceil trunc sign isnan isinf isfinite logical_not nan_to_num"),
        *each("np.@({s}, {s})", "maximum minimum logical_and logical_or logical_xor isclose"),
        *each("np.@({S}, {S})", "hypot logaddexp heaviside fmax fmin"),
        *each("np.@(unsigned({S}), unsigned({S}))", "copysign arctan2 fmod"),
        *each("math.@({s})", f"{CURVES} floor ceil trunc fabs atan asin isnan isinf isfinite"),
        *each("@({s}, {s})", "max min math.hypot math.log math.fmod"),
        *each("{v}.@()", "sum prod max min any all mean argmax argmin"),
        *each("np.@({v})", "sum prod max min any all mean var std count_nonzero linalg.norm"),
        *each("np.searchsorted(@, {s}, 'right')", "TABLE LONG"),
        *each("@[int({s})]", "TABLE LONG LIST"),
        *each("np.linalg.norm({V}, @)", "1 3 np.inf"),
        *each("{v}[@]", "0 1 -1"),
        *("(not {s})", "({s} if {s} else {s})", "max({s}, {s}, {s})", "sum([{s}, {s}])"),
        *("(abs({S}) ** {S})", "np.where({s}, {s}, {s})[()]", "np.clip({s}, {s}, {s})"),
        *("np.interp({S}, TABLE, TABLE[::-1] ** 2)", "np.digitize({S}, TABLE)", "({v} @ {v})"),
        *("{v}[0].item()", "{v}.tolist()[1]", "np.round({S}, 1)", "np.polyval([1, -2, 3], {S})"),
        *("{v}[int({s})]", "{v}[{v}.argmin()]", "WIDE[int({s}), int({s})]", "np.median({V})"),
        *("math.erf({s})", "min([{s}, {s}])", "(np.resize(WIDE, 9) @ WIDE @ np.tile({V}, 3))"),
    ],
    "v": [
        *each("({v} @ {v})", f"+ - * & | {COMPARISONS}"),
        *each("({v} @ unsigned({v}))", "/ // %"),
        *each("({s} @ {v})", "+ * <"),
        *each("{v}.astype(@)", "float bool"),
        *each("np.@({v})", "abs cumsum cumprod sort flip zeros_like ones_like negative invert"),
        *each("np.@({v}, {v})", "maximum minimum cross"),
        *("np.array([{s}, {s}, {s}])", "np.array([{s}, {s}, {s}], float)", "np.full(3, {s})"),
        *("np.where({v}, {v}, {s})", "np.roll({v}, 1)", "np.append({v}[:2], {s})", "(M @ {v})"),
        *("written({v}, 1, {s})", "written({v}, {v} > 0, {s})", "written(np.zeros(3), 0, {s})"),
        *("np.select([{v} > 0, {v} < 1], [{v}, {s}], 2)", "np.diff({V}, append=1.0)"),
        *("np.outer({v}, {v}).sum(0)", "np.subtract.outer({V}, {v}).max(1)", "{v}.clip(-1, 1)"),
        *("np.clip(np.nan_to_num({V}), -9, 9).astype(int)", "np.diag({v}).sum(1)"),
        *("np.argsort({V}, kind='stable')", "M[int({s})]", "M[:, {v}.argmax()]"),
        *("written({v}, {v}.argmax(), {s})", "np.take({v}, np.argsort({V}, kind='stable'))"),
    ],
}

TORCH = {
    "leaves": {
        "s": ["t", "y[0, 0]", "y[0, 1]", *(f"tensor({x})" for x in (*NUMBERS, "True"))],
        "v": [
            "y[0]",
            "y[0]",
            "(y[0] > 0)",
            "(2 * y[0]).long()",
            "y[0].log()",
            "(1 / F0(y[0] > 0))",
        ],
    },
    "s": [
        *each("{v}.@()", "sum prod amax amin any all"),
        *each("{V}.@()", "mean norm"),
        *each("{v}[@]", "0 -1"),
        *("({s} if {s} > 0 else {s})", "({V} @ {V})", "({s} * {s})", "({s} < {s})", "{V}.norm(1)"),
        *each("{V}.@()", "argmin argmax max min"),
        *("{v}[{V}.argmax()]", "{V}.min(0)[0]", "{V}.logsumexp(0)", "({S}.item() * {S})"),
        "(tensor(WIDE) @ {V}.repeat(3))[4]",
    ],
    "v": [
        *each("({v} @ {v})", f"+ - * & | ^ {COMPARISONS}"),
        *each("({v} @ 2)", "+ - * // % ** >"),
        "({v} & 3)",
        *each("({V} @ unsigned({v}))", "/ // %"),
        *each("({s} @ {v})", "+ * <"),
        *each("{V}.@()", f"{CURVES} atan exp2 sigmoid round frac relu"),
        *each("{v}.@()", "abs neg sign sgn floor ceil trunc isnan isinf logical_not bool double"),
        *each("unsigned({V}).@()", "reciprocal rsqrt"),
        *each("torch.@({v}, {v})", "maximum minimum logical_and logical_or logical_xor"),
        *each("torch.@({V}, {V})", "hypot heaviside"),
        *each("torch.@(unsigned({V}), unsigned({V}))", "copysign atan2 fmod"),
        *each("F.@({V})", "silu softplus leaky_relu hardtanh"),
        *each("torch.div({V}, unsigned({V}), rounding_mode='@')", "floor trunc"),
        *each("torch.bucketize({V}, tensor(@))", "TABLE LONG"),
        *("(~{v})", "torch.where({v} > 0, {v}, {s})", "{v}.clamp(-1, 1)", "{V}.clamp({V}, {S})"),
        *("{v}.cumsum(0)", "{v}.roll(1)", "{v}.flip(0)", "torch.stack([{s}, {s}, {s}])"),
        *("{V}.nan_to_num(0.5, 9, -9).clamp(-9, 9).long()", "{v}.masked_fill({v} > 0, 1)"),
        *("written({v}, 1, {S}.clamp(-9, 9).nan_to_num(0, 0, 0))", "written({v}, {v} > 0, 1)"),
        *("(tensor(M) @ {V})", "tensor(LONG)[{V}.nan_to_num(0, 0, 0).clamp(-9, 9).long()]"),
        *("torch.cat([{v}[:1], {v}[1:]])", "({V}.abs() ** {V})", "(2 - {v})"),
        *each("F.@({V})", "gelu elu"),
        *each("{V}.@", "erf() asin() softmax(0) log_softmax(0) sort()[0] argsort(stable=True)"),
        *("tensor(M)[{V}.argmin()]", "{v}.gather(0, {V}.argsort(stable=True))"),
        *("F.one_hot({V}.argmax(), 3)", "{V}.scatter(0, {V}.argmax()[None], 2.0)"),
        *("F.layer_norm({V}, [3])", "F.pad({V}[1:], [1, 0])", "torch.addcmul({V}, {V}, {V})"),
    ],
}


def written(values, where, value):
    values = values.clone() if torch.is_tensor(values) else values.copy()
    values[where] = value
    return values


def unsigned(x):
    where = torch.where if torch.is_tensor(x) else np.where
    return where((x == 0) | (x != x), abs(x), x)[()]


def tensor(x):
    return torch.as_tensor(np.array(x))


def F0(x):
    return x.double() if torch.is_tensor(x) else np.multiply(x, 1.0)


TABLE, LONG, LIST = np.array([-1.0, 0.0, 0.1, 2.0]), np.linspace(-3, 3, 25), [3, 1, 4]
M = np.array([[1.0, 0.0, -2.0], [0.0, 0.0, 0.5], [0.0, 3.0, 0.0]])
WIDE = np.random.default_rng(0).integers(1, 9, (9, 9)) / 4
SPACE = {"WIDE": WIDE, "F": F, "math": math, "np": np, "torch": torch, "M": M}
SPACE |= {"TABLE": TABLE, "LONG": LONG, "LIST": LIST}
SPACE |= {each.__name__: each for each in (written, unsigned, tensor, F0)}


def filled(template, part):
    """The template with ``part(kind)`` in each gap."""

    def gap(match):
        text = part(match[1].lower())
        return f"F0({text})" if match[1].isupper() else text

    return re.sub(r"\{([svSV])\}", gap, template)


@some.composite
def programs(draw, grammar, depth=3):
    """The source of one scalar."""
    random = draw(some.randoms(use_true_random=True))

    def grown(kind, depth):
        if depth == 0 or random.random() < 0.15:
            return "(" + random.choice(grammar["leaves"][kind]) + ")"
        return filled(random.choice(grammar[kind]), lambda kind: grown(kind, depth - 1))

    return grown("s", depth)


def function(source):
    """A function of (y, t)."""
    return eval(f"lambda y, t: {source}", dict(SPACE))
