"""The peers of the ensemble kernel: a jitted scan, diffrax, pyito, and a NumPy loop."""

import functools
import math

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np
import pyito

from models import SDEINT, TRAINED, B

jax.config.update("jax_enable_x64", True)
GENERATORS = "threefry2x32", "rbg"


def _five_pieces(xp, y):
    inner = xp.where(y < 0, 1 - y**2, xp.where(y < 1, y**2, -y - 1))
    return xp.where(y < -1, y - 2, xp.where(y < -0.5, 2.0, inner))


def _friction(xp, y):
    return xp.stack([y[1], y[2] - xp.sign(y[1]), -0.01 * y[2]])


def _total_variation(xp, y):
    pull = 5 * xp.sign(y[1] - y[0])
    return xp.stack([-1 - y[0] + pull, 1 - y[1] - pull])


# name: the drift of states (d, paths), the noise of the last m coordinates, the start, and m
ARRAYS = {
    "Example 1": (lambda xp, y: -xp.sign(y), lambda y: 1.0, [0.1], 1),
    "Example 2": (_five_pieces, lambda y: (1 + 1 / (1 + y**2)) / 2, [0.1], 1),
    "Example 3": (lambda xp, y: 1 - 1.8 * (y >= B), lambda y: 1.0, [1.0], 1),
    "dry friction": (_friction, lambda y: 0.14, [0.0, 0.0, 0.0], 2),
    "total variation": (_total_variation, lambda y: math.sqrt(2), [-1.0, 1.0], 2),
}


def numpy_euler(name, paths, steps, dW=None):
    """Final states (paths, d). ``dW`` is (steps, paths, m)."""
    drift, noise, y0, m = ARRAYS[name]
    rng, y = np.random.Generator(np.random.SFC64(0)), np.tile(np.array(y0)[:, None], paths)
    for n in range(steps):
        kick = rng.normal(0.0, steps**-0.5, (m, paths)) if dW is None else dW[n].T
        kick = noise(y) * kick
        y += drift(np, y) * (1 / steps)
        y[-m:] += kick
    return y.T


def _scanned(drift, noise, y0, m, paths, steps, key, keeps=False, low=None):
    """The last states; or if it ``keeps`` them, all. It clamps them at a wall ``low``."""

    def step(y, key):
        kick = noise(y) * jax.random.normal(key, (m, paths)) * steps**-0.5
        y = y + drift(y) * (1 / steps) + jnp.pad(kick, ((len(y0) - m, 0), (0, 0)))
        y = y if low is None else jnp.maximum(y, low)
        return y, y if keeps else None

    start = jnp.tile(jnp.array(y0)[:, None], paths)
    last, kept = jax.lax.scan(step, start, jax.random.split(key, steps))
    return kept if keeps else last


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _scan_paths(name, low, paths, steps, key):
    drift, *rest = ARRAYS[name]
    return _scanned(functools.partial(drift, jnp), *rest, paths, steps, key, True, low)


def scan_paths(name, low, paths, steps, generator):
    """Plain Euler in a jitted ``lax.scan`` that keeps every step."""
    return _scan_paths(name, low, paths, steps, _key(generator)).block_until_ready()


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _scan(name, paths, steps, key):
    drift, *rest = ARRAYS[name]
    return _scanned(functools.partial(drift, jnp), *rest, paths, steps, key)


def scan(name, paths, steps, generator):
    """Plain Euler in a jitted ``lax.scan``."""
    return _scan(name, paths, steps, _key(generator)).block_until_ready()


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _scan_gradient(name, paths, steps, key, parameters):
    drift, _, y0 = TRAINED[name]

    def loss(p):
        smoothed = functools.partial(drift, jnp, lambda s: jnp.tanh(s * steps**0.5), p=p)
        return (_scanned(smoothed, lambda y: p[2], y0, len(y0), paths, steps, key) ** 2).mean()

    return jax.grad(loss)(parameters)


def scan_gradient(name, paths, steps, generator):
    """``jax.grad`` of that, with tanh for the jump."""
    parameters = np.array(TRAINED[name][1])
    return _scan_gradient(name, paths, steps, _key(generator), parameters).block_until_ready()


@functools.cache
def _key(generator):
    return jax.random.key(0, impl=generator)


@functools.cache
def _pyito_problem(name):
    """pyito takes the drift as an array, and a scalar noise."""
    f, G = map(numba.njit, SDEINT[name][:2])
    return pyito.SDE(lambda t, y, _: np.array([f(y[0], t)]), lambda t, y, _: G(y[0], t))


def pyito_solve(name, paths, steps):
    """Plain Euler for a scalar model, on all cores."""
    return pyito.integrate(_pyito_problem(name), SDEINT[name][2], (0, 1), 1 / steps, n_paths=paths)


class _Noise(diffrax.AbstractTerm):
    """Noise on the last m coordinates alone, so that diffrax draws no number that it need not."""

    control: diffrax.AbstractPath
    scale: object

    def vf(self, t, y, args):
        return self.scale(y) * jnp.ones_like(y)

    def contr(self, t0, t1, **options):
        return self.control.evaluate(t0, t1, **options)

    def prod(self, vf, control):
        return vf * jnp.pad(control, ((len(vf) - len(control), 0), (0, 0)))


class _Given(diffrax.AbstractBrownianPath):
    """Increments and space-time Lévy areas, (steps, m, paths), that were drawn beforehand."""

    W: jax.Array
    H: jax.Array
    t0, t1, levy_area = 0.0, 1.0, diffrax.SpaceTimeLevyArea

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        n = jnp.round(t0 * len(self.W)).astype(int)
        used = t1 - t0 > 0.5 / len(self.W)
        W, H = self.W[n] * used, self.H[n] * used
        return diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=W, H=H) if use_levy else W


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve(name, solver, paths, steps, source):
    drift, noise, y0, m = ARRAYS[name]
    start = jnp.tile(jnp.array(y0)[:, None], paths)
    if isinstance(source, tuple):
        control = _Given(*source)
    else:
        area = diffrax.BrownianIncrement if solver == "Euler" else diffrax.SpaceTimeLevyArea
        shape = (m if solver == "Euler" else len(y0), paths)
        control = diffrax.UnsafeBrownianPath(shape, source, levy_area=area)
    if solver == "Euler":
        diffusion = _Noise(control, noise)
    else:
        mask = (jnp.arange(len(y0)) >= len(y0) - m)[:, None] * jnp.ones_like(start)
        diffusion = diffrax.ControlTerm(
            lambda t, y, _: lineax.DiagonalLinearOperator(noise(y) * mask), control
        )

    def field(t, y, _):
        if solver != "GeneralShARK":
            return drift(jnp, y)
        return drift(jnp, y) - jax.jvp(noise, (y,), (noise(y),))[1] / 2  # it is Stratonovich's

    terms = diffrax.MultiTerm(diffrax.ODETerm(field), diffusion)
    return diffrax.diffeqsolve(
        terms, getattr(diffrax, solver)(), 0.0, 1.0, 1 / steps, start,
        adjoint=diffrax.ForwardMode(), max_steps=steps + 1, throw=False,
    ).ys[-1]  # fmt: skip


def diffrax_solve(name, solver, paths, steps, key="threefry2x32", given=None):
    """Final states (paths, d), from a generator of the named kind or from ``given`` W and H."""
    source = jax.random.key(0, impl=key) if given is None else given
    return np.asarray(_solve(name, solver, paths, steps, source)).T
