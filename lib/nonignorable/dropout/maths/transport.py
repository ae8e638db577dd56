r"""A sampler that moves all the parameters at once, and carries each subject's random effects along with them.

For the model of Yuan and Yin (2010), Biometrics 66:105. A Gibbs sampler holds b still while the parameters move, so it
crawls wherever the data say little of b. Here b = m + R'^-1 z, where m and RR' are the mean and precision of a normal
approximation to b's posterior, and follow the parameters. Each z is then nearly standard normal whatever they are. A
sweep proposes every z afresh, and then moves the parameters by Hamiltonian Monte Carlo with z held still. Both steps
accept on the exact posterior, so the approximation changes only how fast the chain mixes.

The parameters phi are beta and gamma; log D and the entries under the diagonal of U, where U'DU is the inverse
covariance of b and U is unit lower triangular; and log sigma.

One subject's log density and its gradient are sums of products. `_write` lists them once, as a program, and the
compiled loop runs each line on a tile of subjects at a time. So the loop vectorises, and there is little to compile.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

A mean, from 100 subjects with one outcome each. Both variances are held at 1, so its posterior SD is 0.14:

>>> rng = np.random.default_rng(1)
>>> y, one = rng.normal(5, 2**0.5, 100), np.ones(100)
>>> near = np.array([one, 0 * one, y, 0 * one, -one])  # here the approximation is exact
>>> tiles = Tiles(np.array([[100, 1, 0]]), np.array([[[y, one, one, one]]]), np.zeros((1, 0, 4, 100)), near[None, None])
>>> law = Law(np.zeros((0, 3), int), np.zeros((0, 2), int), 1, np.nan, 1.0, 100.0, np.zeros(1), np.zeros((1, 1)),
...           np.array([5e7]), np.array([[1e8]]), 0.0, 0.0)
>>> walker = Walker(tiles, law, np.array([5.0, 0.0]), np.zeros((1, 1, 100)), np.diag([0.14, 1e-4]))
>>> mean = walker.run(rng, 4000)[0][:, 0]
>>> bool(abs(mean.mean() - y.mean()) < 0.02), mean.std().round(2).item()
(True, 0.14)
"""

import copy
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

# No fastmath: under it, fresh and cached code round differently, and a seeded chain soon takes another path.
# The compiled code allocates nothing and draws no random number, since each of those takes seconds to compile.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_kernel = njit(cache=__name__.startswith("nonignorable."), **_OPTIONS)
_step = register_jitable(no_cpython_wrapper=True, **_OPTIONS)
_instructions: Any = intrinsic  # a function that writes machine code, and is called without its first argument

WIDEST = 128  # subjects in a tile
_CACHE = 2**18  # numbers that a processor's cache is sure to hold
_LEAPS = 3  # leapfrog steps in a sweep
_ACCEPTANCE = 0.78  # what the warm-up aims at
_SPREAD = 0.95  # of the proposal for z, a t on 4 degrees of freedom, whose tails outlast the posterior's
_MOST_NOISE = 100_000  # subjects times sweeps in one compiled call, which keeps it short enough to interrupt
LEAST_SWEEPS = 10  # in one call, however many the subjects, since each call starts with a pass that moves nothing


class Tiles(NamedTuple):
    """The data, tile by tile. Padding is zero."""

    sizes: np.ndarray  #: each tile's subjects, and the most outcomes and cells of any one of them
    rows: np.ndarray  #: for each visit: y, whether it was seen, the p fixed terms and the q random ones
    cells: np.ndarray  #: for each cell: the missed visits of both kinds, the visits at risk of both, and each entry
    #: The approximation's log-likelihood, for each random effect: its row of the outcomes' precision and of the cells',
    #: the pull of each, and the slope of that pull in every beta and gamma. The outcomes' parts are times sigma^power.
    near: np.ndarray


class Law(NamedTuple):
    """The rest of the posterior."""

    entries: np.ndarray  #: each adds theta[k] times (1, b)[m] to the log odds of a kind: rows of k, m and the kind
    pairs: np.ndarray  #: the row and column of each free entry of U
    p: int
    tau: float  #: NaN for normal errors
    scale: float  #: sigma, or NaN to estimate it
    outcomes: float  #: their number
    mean: np.ndarray  #: of theta's normal prior
    precision: np.ndarray
    powers: np.ndarray  #: the prior for D and U is prod(D^powers) exp(-trace(squares U'DU) / 2)
    squares: np.ndarray
    shape: float  #: of the gamma prior for 1 / sigma^power
    rate: float


def power(tau: float) -> float:
    """The power of 1 / sigma that multiplies the outcomes' loss."""
    return 2.0 if math.isnan(tau) else 1.0


class Walker:
    """A chain's position: ``phi``, and ``z`` by tile. ``root @ root.T`` should be near phi's covariance given z.

    Its memory is rows of one number per subject of a tile. First come the program's spare rows, which end with
    a *slot* for passing states. Then each tile has its data and two slots, for the present state and a trial. A slot
    has z, the proposal's surprise at it, b, the log density, and the gradient in theta, the entries of the inverse
    covariance and log sigma.
    """

    def __init__(self, tiles: Tiles, law: Law, phi: np.ndarray, z: np.ndarray, root: np.ndarray) -> None:
        self.law, self.phi, self.root, self.step, self._sizes = law, phi, root, 0.6, tiles.sizes
        (count, q, width), d = z.shape, len(law.mean)
        fits = (2 + law.p + q, 4 + len(law.entries), (count, q, 2 * q + 2 + d, width), (len(phi), len(phi)))
        if (tiles.rows.shape[2], tiles.cells.shape[2], tiles.near.shape, root.shape) != fits:
            raise ValueError("The tiles, the law and z must agree in size. Compiled code does not check its indices.")
        data = [tiles.near, tiles.rows, tiles.cells, tiles.rows[:, :, 1].sum(axis=1, keepdims=True)]
        self._program, self._factors, self._layout = _write(law, [each.shape[1:-1] for each in data])
        spare, held, slot = self._layout
        self._memory = _aligned(spare + count * (held + 2 * slot), width)
        self._tiles()[:, :held] = np.concatenate([each.reshape(count, -1, width) for each in data], axis=1)
        self._present = 0
        self._slot()[:, :q] = z

    @property
    def effects(self) -> np.ndarray:
        """Each b after the last run, by tile."""
        q = len(self.law.powers)
        return self._slot()[:, q + 1 : 2 * q + 1]

    @property
    def scores(self) -> np.ndarray:
        """Each subject's share of the gradient there, by tile: in theta, the inverse covariance, and log sigma."""
        return self._slot()[:, 2 * len(self.law.powers) + 2 :]

    def approximate(self, near: np.ndarray) -> None:
        """Take another approximation. Each z stays, so each b moves."""
        self._tiles()[:, : near.shape[1] * near.shape[2]] = near.reshape(len(near), -1, near.shape[3])

    def recount(self, counts: np.ndarray) -> None:
        """Take other counts: the first four rows of each cell of `Tiles.cells`."""
        each = 4 + len(self.law.entries)
        first = self._layout[1] - 1 - each * np.arange(counts.shape[1], 0, -1)
        self._tiles()[:, first[:, None] + np.arange(4)] = counts

    def copy(self) -> "Walker":
        """Another walker at the same position."""
        other = copy.copy(self)
        other.phi, other._memory = self.phi.copy(), _aligned(*self._memory.shape)
        other._memory[:] = self._memory
        return other

    def run(self, rng: np.random.Generator, sweeps: int, adapt: float = 0.0) -> tuple[np.ndarray, ...]:
        """Phi and the gradient after each sweep, and the sum of b. ``adapt`` lets a warm-up tune the step's length."""
        (count, q, width), size, law = self.effects.shape, len(self.phi), self.law
        kept, total = np.zeros((sweeps, 2, size)), np.zeros((count, q, width))
        work = np.zeros((4, size + 2 * q * q + 2)), np.zeros((3, q, q)), np.zeros((self._layout[2], width))
        most = max(LEAST_SWEEPS, _MOST_NOISE // (count * width))
        for start in range(0, max(sweeps, 1), most):
            n = min(most, sweeps - start)
            # Each sweep's proposal for z, its surprise, and the luck that it has. The first is the present z, for sure.
            fresh = np.empty((q + 2, n + 1, count, width))
            rng.standard_normal(out=fresh[:q])
            fresh[:q] *= _SPREAD * np.sqrt(2 / rng.standard_exponential((2, *fresh.shape[1:])).sum(axis=0))
            rng.standard_exponential(out=fresh[q + 1])
            fresh[:q, 0], fresh[q + 1, 0] = self._slot()[:, :q].swapaxes(0, 1), np.inf
            fresh[q] = (4 + q) / 2 * np.log(1 + np.einsum("msti,msti->sti", fresh[:q], fresh[:q]) / (4 * _SPREAD**2))
            noise = np.column_stack([rng.standard_normal((n, size)), rng.standard_exponential(n), rng.random(n)])
            machine = self._program, self._factors, self._sizes, self._memory, *self._layout
            tuning = self.root, self.step, adapt, self._present
            self.step, self._present = _sweeps(machine, law, tuning, self.phi, fresh, noise, work, kept[start:], total)
            total += self.effects * (n > 0)
        return kept[:, 0], kept[:, 1], total

    def _tiles(self) -> np.ndarray:
        return self._memory[self._layout[0] :].reshape(len(self._sizes), -1, self._memory.shape[1])

    def _slot(self) -> np.ndarray:
        _, held, slot = self._layout
        return self._tiles()[:, held + self._present * slot :][:, :slot]


def _aligned(rows: int, width: int) -> np.ndarray:
    """Zeros that start on a line of the cache, which makes the loops a third quicker."""
    room = np.zeros(rows * width + 8)
    return room[-room.ctypes.data % 64 // 8 :][: rows * width].reshape(rows, width)


# What a line of the program does to its target row, from its rows a and b and its factor c.
_SET, _ADD, _SET_PRODUCT, _ADD_PRODUCT, _INVERSE_ROOT, _SLOPE, _STATUS = range(7)
_APART = 2**40  # between the numbers of the spare rows, a tile's data and a slot, until the program is whole


class _Program:
    """Lines under construction. A term is a factor and one or two rows, and row 0 is all ones.

    A factor is a constant times two of the *numbers* that all subjects share: 1, then the weight 1 / sigma^power, the
    inverse covariance, and theta.
    """

    def __init__(self) -> None:
        self.lines: list[tuple[int, ...]] = []
        self.constants: list[float] = []
        self.spare = 1
        self.needs = (0, 0)  #: a tile runs a line only if its size of this number exceeds this

    def new(self, count: int = 1) -> int:
        self.spare += count
        return self.spare - count

    def line(self, action: int, target: int, factor: Any, a: int, b: int = 0) -> int:
        constant, first, second = (*factor, 0, 0)[:3] if isinstance(factor, tuple) else (factor, 0, 0)
        self.lines.append((action, target, a, b, first, second, *self.needs))
        self.constants.append(constant)
        return target

    def add(self, target: int, *terms: tuple[Any, ...]) -> None:
        for term in terms:
            self.line(_ADD_PRODUCT if len(term) == 3 else _ADD, target, *term)

    def sum(self, first: tuple[Any, ...], *terms: tuple[Any, ...], into: int | None = None) -> int:
        target = self.line(_SET_PRODUCT if len(first) == 3 else _SET, self.new() if into is None else into, *first)
        self.add(target, *terms)
        return target


def _write(law: Law, shapes: list[tuple[int, ...]]) -> tuple[np.ndarray, np.ndarray, tuple[int, int, int]]:
    """One subject's program, its constants, and the rows that are spare, in a tile's data and in a slot."""
    do, p, d, q = _Program(), law.p, len(law.mean), len(law.powers)
    ends = np.cumsum([0, *map(math.prod, shapes)])
    near, rows, cells, (visits,) = (
        _APART + at + np.arange(math.prod(s)).reshape(s) for at, s in zip(ends, shapes, strict=False)
    )
    slot = 2 * _APART + np.arange(2 * q + 3 + d + q * q)
    z, (surprise,), b, (height,), on_theta, on_inverse, (on_scale,) = np.split(slot, np.cumsum([q, 1, q, 1, d, q * q]))
    weight, inverse, theta = 1, 2 + np.arange(q * q).reshape(q, q), 2 + q * q + np.arange(d)
    each, exponent = range(q), power(law.tau)

    # From z to b = m + N'z, where N = R^-1 and m = N'N pull.
    lower, n = np.zeros((2, q, q), int)
    for m in each:
        for k in range(m + 1):
            known = [(-1, lower[m, o], lower[k, o]) for o in range(k)]
            rest = do.sum(((1, inverse[m, k]), 0), ((1, weight), near[m, k]), (1, near[m, q + k]), *known)
            if k < m:
                lower[m, k] = do.sum((1, rest, n[k, k]))
            else:
                n[m, m] = do.line(_INVERSE_ROOT, do.new(), 1, rest)
        for k in range(m):
            n[m, k] = do.sum((-1, n[m, m], do.sum(*((1, lower[m, o], n[o, k]) for o in range(k, m)))))

    def forward(vector: Any) -> list[int]:
        return [do.sum(*((1, n[m, k], vector[k]) for k in range(m + 1))) for m in each]

    def backward(vector: Any) -> list[int]:
        return [do.sum(*((1, n[k, m], vector[k]) for k in range(m, q))) for m in each]

    slope = near[:, 2 * q + 2 :]
    own = [
        do.sum(((1, weight), near[m, 2 * q]), *(((1, weight, theta[k]), slope[m, k]) for k in range(p))) for m in each
    ]
    pull = [
        do.sum((1, own[m]), (1, near[m, 2 * q + 1]), *(((1, theta[k]), slope[m, k]) for k in range(p, d))) for m in each
    ]
    mean = backward(forward(pull))
    for m in each:
        do.sum((1, mean[m]), *((1, n[k, m], z[k]) for k in range(m, q)), into=b[m])

    # The law of b, each outcome and each cell. `force` is the gradient in b.
    force = [do.sum(*(((-1, inverse[m, k]), b[k]) for k in each)) for m in each]
    do.sum((1, surprise), *((0.5, force[m], b[m]) for m in each), into=height)
    loss, *direct = (do.sum((0, 0)) for _ in range(1 + d))
    r, pulled, odds = do.new(), do.new(), do.new(2)
    for j, (y, seen, *terms) in enumerate(rows):
        do.needs, x, w = (1, j), terms[:p], terms[p:]
        do.sum((1, y), *(((-1, theta[k]), x[k]) for k in range(p)), *((-1, w[m], b[m]) for m in each), into=r)
        do.line(_SET if math.isnan(law.tau) else _SLOPE, pulled, (1, weight), r, seen)
        for target, term in zip([loss, *direct[:p], *force], [r, *terms], strict=True):
            do.add(target, (1, pulled, term))
    for j, cell in enumerate(cells):
        do.needs, effects = (2, j), [(), *((row,) for row in b)]
        for kind in (0, 1):
            terms = [
                ((1, theta[k]), u, *effects[m])
                for (k, m, of), u in zip(law.entries, cell[4:], strict=True)
                if of == kind
            ]
            do.sum(*terms or [(0, 0)], into=odds + kind)
        do.line(_STATUS, height, 1, odds, cell[0])
        for (k, m, kind), u in zip(law.entries, cell[4:], strict=True):
            if m:
                do.add(direct[k], (1, do.sum((1, odds + kind, u), into=r), b[m - 1]))
                do.add(force[m - 1], ((1, theta[k]), r))
            else:
                do.add(direct[k], (1, odds + kind, u))
    do.needs = (0, 0)
    do.add(height, (-1 / exponent, loss))

    # Back from b to the parameters. With k = N force, the gradient in the pull is a = N'k. That in the precision RR' is
    # -a m' - N'WN, where W is the lower triangle of z k' + I with its diagonal halved.
    back = forward(force)
    a, w_n = backward(back), np.zeros((q, q), int)
    for m in each:
        w = [*(do.sum((1, z[m], back[k])) for k in range(m)), do.sum((0.5, z[m], back[m]), (0.5, 0))]
        w_n[m, : m + 1] = [do.sum(*((1, w[o], n[o, k]) for o in range(k, m + 1))) for k in range(m + 1)]
    do.sum((1, loss), (-1, visits), *((-exponent, a[m], own[m]) for m in each), into=on_scale)
    for m, k in itertools.product(each, each):
        target = on_inverse[q * m + k]
        do.sum((-1, a[m], mean[k]), *((-1, n[o, m], w_n[o, k]) for o in range(max(m, k), q)), into=target)
        do.add(on_scale, ((-exponent, weight), target, near[m, k]))
        do.add(target, (-0.5, b[m], b[k]))
    for k in range(d):
        do.sum((1, direct[k]), *(((1, weight * (k < p)), a[m], slope[m, k]) for m in each), into=on_theta[k])

    spare = do.spare + len(slot)
    lines, starts = np.array(do.lines, dtype=np.int64), np.array([0, spare, spare + ends[-1]])
    lines[:, 1:4] = lines[:, 1:4] % _APART + starts[lines[:, 1:4] // _APART]
    return lines, np.array(do.constants, dtype=float), (spare, int(ends[-1]), len(slot))


@_kernel
def _sweeps(
    machine: Any,
    law: Law,
    tuning: Any,
    phi: np.ndarray,
    fresh: np.ndarray,
    noise: np.ndarray,
    work: Any,
    kept: np.ndarray,
    total: np.ndarray,
) -> tuple[float, int]:
    """The sampler. It returns the step's length, and which slot has the present state."""
    program, constants, sizes, memory, spare, held, slot = machine
    root, step, adapt, present = tuning
    vectors, small, sums = work
    trial, momentum, gradient, numbers = vectors[0, : len(phi)], vectors[1], vectors[2], vectors[3]
    size, q, gain, length = len(phi), len(law.powers), 0.0, 0.0
    stride, is_large = held + 2 * slot, memory.size > _CACHE
    for s in range(-1, len(noise)):
        for k in range(size):
            trial[k] = phi[k]
        for leap in range(1 + _LEAPS * (s >= 0)):  # the first pass is the proposal for z
            _share(law, trial, small, numbers)
            height, wanted = 0.0, is_large * (held + (q + 1 if 0 < leap < _LEAPS else slot))
            for t in range(len(sizes)):
                shift = t * stride
                old = spare + shift + held + present * slot
                new = spare + shift + held + (1 - present) * slot if leap == _LEAPS else spare - slot
                for m in range(q * (leap == 0 < s)):  # the last sweep's b, now that it is in the cache anyway
                    for i in range(sizes[t, 0]):
                        total[t, m, i] += memory[old + q + 1 + m, i]
                for k in range(q + 1):
                    for i in range(sizes[t, 0]):
                        memory[new + k, i] = memory[old + k, i] if leap else fresh[k, s + 1, t, i]
                for k in range((q + 2) * is_large * (leap == 0)):
                    _prefetch(fresh, (k * (len(noise) + 1) + s + 1) * len(sizes) + t + 1)
                    _prefetch(total, (t + 1) * q + k % q)
                ahead = spare + shift + stride, (new if leap == _LEAPS else old) + stride, wanted
                height += _run(program, constants, numbers, law.tau, sizes[t], memory, spare, held, shift, new, ahead)
                for i in range(0 if leap else sizes[t, 0]):  # Hastings's rule, subject by subject
                    fresh[q + 1, s + 1, t, i] += memory[new + 2 * q + 1, i] - memory[old + 2 * q + 1, i] * (s >= 0)
                for k in range(0 if leap else slot):
                    for i in range(sizes[t, 0]):
                        moved, stayed = memory[new + k, i], memory[old + k, i]
                        memory[old + k, i] = moved if fresh[q + 1, s + 1, t, i] >= 0 else stayed
                for k in range(2 * q + 1, slot):
                    for i in range(sizes[t, 0]):
                        sums[k, i] += memory[(new if leap else old) + k, i]
            height += _total(law, trial, sizes, small, sums, numbers, gradient)
            if s < 0:
                break
            if leap == 0:
                gain, chance = noise[s, size] - height, noise[s, size + 1]
                length = step * (0.6 + 0.8 * chance) * min(1.0, 10 * chance)  # an occasional timid step frees a chain
                for k in range(size):
                    momentum[k], kept[s, 1, k] = noise[s, k], gradient[k]
                    gain += momentum[k] * momentum[k] / 2
            for k in range(size):
                for o in range(size):
                    momentum[o] += length * (1.0 if 0 < leap < _LEAPS else 0.5) * gradient[k] * root[k, o]
            for k in range(size):
                for o in range(size * (leap < _LEAPS)):
                    trial[k] += length * root[k, o] * momentum[o]
                gain -= (leap == _LEAPS) * momentum[k] * momentum[k] / 2
        if s < 0:
            continue
        accepted = 0 <= gain + height < math.inf
        step *= math.exp(adapt * (accepted - _ACCEPTANCE))
        present = 1 - present if accepted else present
        for k in range(size):
            if accepted:
                phi[k], kept[s, 1, k] = trial[k], gradient[k]
            kept[s, 0, k] = phi[k]
    return step, present


@_instructions
def _prefetch(_typing: Any, array: Any, row: Any) -> Any:
    """Start to bring a row of the widest tiles into the cache. It is only a hint, and harmless past the array's end."""

    def write(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        first = builder.gep(data, [builder.mul(arguments[1], arguments[1].type(WIDEST))])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, WIDEST, 8):
            address = builder.bitcast(builder.gep(first, [cgutils.int32_t(line)]), cgutils.voidptr_t)
            builder.call(hint, [address, *map(cgutils.int32_t, (0, 2, 1))])  # to read, into the second level, as data

    return types.void(array, row), write


@_step
def _run(
    program: np.ndarray,
    constants: np.ndarray,
    numbers: np.ndarray,
    tau: float,
    sizes: np.ndarray,
    memory: np.ndarray,
    spare: int,
    held: int,
    shift: int,
    slot: int,
    ahead: tuple[int, int, int],
) -> float:
    """Run the program on one tile, whose data are ``shift`` rows on. It returns the log Jacobian of b in z.

    Meanwhile it fetches the next tile. ``ahead`` has the first rows of its data and of a slot, and how many to fetch.
    """
    n, jacobian, further = min(memory.shape[1], (sizes[0] + 15) // 16 * 16), 0.0, slot - spare - held - shift
    for i in range(n):
        memory[0, i] = 1.0
    (data, state, wanted), fetched = ahead, 0
    for line in range(len(program)):
        while fetched * len(program) < wanted * line:  # at an even pace, which the memory can keep up with
            _prefetch(memory, data + fetched if fetched < held else state + fetched - held)
            fetched += 1
        if program[line, 7] >= sizes[program[line, 6]]:
            continue
        action, to, a, b = program[line, 0], program[line, 1], program[line, 2], program[line, 3]
        to += (to >= spare) * shift + (to >= spare + held) * further
        a += (a >= spare) * shift + (a >= spare + held) * further
        b += (b >= spare) * shift + (b >= spare + held) * further
        c = constants[line] * numbers[program[line, 4]] * numbers[program[line, 5]]
        if action == _ADD_PRODUCT:
            for i in range(n):
                memory[to, i] += c * memory[a, i] * memory[b, i]
        elif action == _ADD:
            for i in range(n):
                memory[to, i] += c * memory[a, i]
        elif action == _SET_PRODUCT:
            for i in range(n):
                memory[to, i] = c * memory[a, i] * memory[b, i]
        elif action == _SET:
            for i in range(n):
                memory[to, i] = c * memory[a, i]
        elif action == _SLOPE:  # of the check loss at the residual a, where b says that there is one
            for i in range(n):
                memory[to, i] = c * memory[b, i] * (tau - 1.0 if memory[a, i] < 0 else tau)
        elif action == _INVERSE_ROOT:
            for i in range(n):
                memory[to, i] = 1 / math.sqrt(memory[a, i])
            product = 1.0
            for i in range(sizes[0]):
                product *= memory[to, i]
                if i % 8 == 7 or i == sizes[0] - 1:
                    jacobian, product = jacobian + math.log(product), 1.0
        else:  # rows from a are the two log odds, and become the slopes in them; rows from b are the cell's counts
            for i in range(sizes[0]):
                first, second = min(memory[a, i], 300.0), min(memory[a + 1, i], 300.0)
                gap, leave, could_leave = math.exp(first), math.exp(second), memory[b + 3, i]
                could_not, every = memory[b + 2, i] - could_leave, 1 + gap + leave
                memory[to, i] += memory[b, i] * first + memory[b + 1, i] * second - could_leave * math.log(every)
                memory[a, i] = memory[b, i] - gap * could_leave / every
                memory[a + 1, i] = memory[b + 1, i] - leave * could_leave / every
                if could_not:
                    memory[to, i] -= could_not * math.log(1 + gap)
                    memory[a, i] -= gap * could_not / (1 + gap)
    return jacobian


@_step
def _share(law: Law, phi: np.ndarray, small: np.ndarray, numbers: np.ndarray) -> None:
    """The numbers that all subjects share, with U and DU in ``small``."""
    d, q, pairs = len(law.mean), len(law.powers), law.pairs
    sigma = math.exp(phi[-1]) if math.isnan(law.scale) else law.scale
    numbers[0], numbers[1] = 1.0, 1 / (sigma * sigma if math.isnan(law.tau) else sigma)
    for k in range(d):
        numbers[2 + q * q + k] = phi[k]
    for e in range(len(pairs)):
        small[0, pairs[e, 0], pairs[e, 1]] = phi[d + q + e]
    for entry in range(q * q):
        m, k = entry // q, entry % q
        small[0, m, m] = 1.0
        small[1, m, k] = math.exp(phi[d + m]) * small[0, m, k]
    for entry in range(q * q):
        numbers[2 + entry] = 0.0
        for m in range(q):
            numbers[2 + entry] += small[0, m, entry // q] * small[1, m, entry % q]


@_step
def _total(
    law: Law,
    phi: np.ndarray,
    sizes: np.ndarray,
    small: np.ndarray,
    sums: np.ndarray,
    numbers: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Add the subjects' ``sums`` to the prior's share, and clear them. It returns the log density."""
    d, q, n, pairs, squares = len(law.mean), len(law.powers), 0, law.pairs, law.squares
    first, mean, precision = 2 * q + 2, law.mean, law.precision  # the row of the first gradient
    for t in range(len(sizes)):
        n += sizes[t, 0]
    for k in range(first - 1, len(sums)):
        across = 0.0
        for i in range(sums.shape[1]):
            across += sums[k, i]
            sums[k, i] = 0.0
        gradient[k - first + 1] = across  # for now one place on, after the log density, and in the inverse covariance
    height, on_scale = gradient[0], gradient[1 + d + q * q]
    for entry in range(q * q):
        m, k = entry // q, entry % q
        height -= squares[m, k] * numbers[2 + entry] / 2
        small[2, m, k] = gradient[1 + d + entry] + gradient[1 + d + q * k + m] - squares[m, k]
    for k in range(d):
        gradient[k] = gradient[1 + k]
        for o in range(d):
            pull = precision[k, o] * (mean[o] - phi[o])
            gradient[k] += pull
            height += pull * (phi[k] - mean[k]) / 2
    for m in range(q):
        gradient[d + m] = law.powers[m] + n / 2
        height += gradient[d + m] * phi[d + m]
        for entry in range(q * q):
            gradient[d + m] += small[0, m, entry // q] * small[2, entry // q, entry % q] * small[1, m, entry % q] / 2
    for e in range(len(pairs)):
        gradient[d + q + e] = 0.0
        for o in range(q):
            gradient[d + q + e] += small[2, pairs[e, 1], o] * small[1, pairs[e, 0], o]
    if math.isnan(law.scale):
        exponent = 2.0 if math.isnan(law.tau) else 1.0
        height -= (law.outcomes + exponent * law.shape) * phi[-1] + law.rate * numbers[1]
        gradient[len(phi) - 1] = on_scale + exponent * (law.rate * numbers[1] - law.shape)
    return height
