"""Which algorithms solve a problem. Every threshold that picks one is here, with its reason.

The figures are warm times on a CPU; `benchmarks/routes.py` measures them again.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxrank._base.codes import Code
from jaxrank._base.pytree import AnyArray
from jaxrank._numerics.sparse import SparseDesign, dense_bytes
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant

SMALL_GRAM = 64  # columns; up to here a Gram matrix or Newton's system is cheap, whatever the rows
SIMPLEX_COLUMNS = 128  # pivots beat ADMM and Newton steps up to about here
PAIRWISE_COLUMNS = 96  # the same for pairs: at 1,000 rows, 8 times as fast at 64 and half at 128
BLOCK_ROWS = 256  # a pivot on blocks takes n**2 operations; at 400 rows ADMM is twice as fast
FEW_ROWS = 128  # up to here such pivots cost no more than a small working set
PRICED_ENTRIES = 2**18  # up to this many entries of X, a pivot may as well price every column
KINKS_PER_COLUMN = 10  # in the simplex method's list; the speed is about the same from 8 to 18
FEW_KINKS = 200  # listing this many costs less than the quasi-Newton steps that would spare it
MOST_KINKS = 4096
FEW_VALUES = 50  # a response with no more distinct values gets the fallback compiled at once
TALL = 2000  # rows; from here a pass over them costs more than any algebra on a small Gram matrix
WORKING_SETS = (32, 128, 400, 2000)  # each compiles its own copy of the solver, so they are few
HEADROOM = 0.85  # a set is outgrown when the coefficients that it must hold fill this share
SPARSE_SETS = (32, 128, 400, 1000, 3000)  # a sparse design is never solved whole, so it gets more
SPARSE_BYTES = 2**33  # for a fit on the largest of those sets
SPARSE_ACTIVE = 1000  # its errors and derivatives gather this many columns
MAX_ORDER = 10_000  # of a dense system: 0.8 GB for each of several copies, and seconds a step
DERIVATIVE_COLUMNS = 48  # a support up to this size is differentiated on its own columns
TRIMMING_COLUMNS = 33  # up to here a trimmed search solves each lasso outright, and not by FISTA


class Algorithm(Code):
    """What took a fit's last step. `fit.algorithm` holds one of these as an integer."""

    UNKNOWN = -1
    """The fit was stored by a release that did not record it."""
    NONE = 0
    """The start was already optimal."""
    SIMPLEX = 1
    """The simplex method: on the nearest kinks, or on blocks of tied residuals."""
    QUASI_NEWTON = 2
    """Proximal quasi-Newton steps."""
    PROXIMAL_GRADIENT = 3
    """Accelerated proximal gradient steps."""
    ADMM = 4
    """The alternating direction method of multipliers."""
    AUGMENTED_LAGRANGIAN = 5
    """The augmented Lagrangian method, with semismooth Newton steps."""
    BUNDLE = 6
    """The proximal bundle method, in a fit that was stored by release 1.3 or earlier."""
    SMOOTHED_NEWTON = 7
    """Proximal Newton steps on a loss whose kinks are rounded ever less."""


class Budget(NamedTuple):
    attempts: int  # before the next algorithm takes over; one or two are usual
    steps: int  # in each


BUDGETS = {
    Algorithm.SIMPLEX: Budget(8, 8),  # pivots on blocks, for each row; `model.py` limits the others
    Algorithm.QUASI_NEWTON: Budget(3, 40),
    Algorithm.PROXIMAL_GRADIENT: Budget(3, 500),
    Algorithm.SMOOTHED_NEWTON: Budget(12, 30),
    Algorithm.ADMM: Budget(4, 2000),
}


class Structure(enum.Flag):
    """What a penalty's majorant holds besides a weighted lasso."""

    RIDGE = enum.auto()
    BOUNDS = enum.auto()
    GROUPS = enum.auto()
    GENERALISED_LASSO = enum.auto()
    PROX = enum.auto()  # any other penalty on a linear map, or one known only by its prox
    OPERATORS = GENERALISED_LASSO | PROX

    @classmethod
    def of(cls, majorant: Majorant) -> "Structure":
        lasso = majorant.linear is not None and majorant.linear.inner.groups is None
        held = {
            cls.RIDGE: majorant.l2 is not None,
            cls.BOUNDS: majorant.box is not None,
            cls.GROUPS: majorant.groups is not None,
            cls.GENERALISED_LASSO: lasso,
            cls.PROX: len(majorant.operators) > lasso,
        }
        return cls(sum(term.value for term in held if held[term]))


class Scope(enum.IntEnum):
    """How much of a plan is compiled. A fit that needs more ends with its gap open."""

    FIRST_SET = 0  # as `USUAL`, and with no working set but the smallest
    USUAL = 1  # with no fallback: neither another algorithm, nor all the columns of a wide lasso
    WHOLE = 2


class Plan(NamedTuple):
    """How to solve one problem. Each of its working sets is a problem with a plan of its own."""

    algorithms: tuple[Algorithm, ...]  # tried in turn
    working_sets: tuple[int, ...]  # their sizes, tried in turn
    # Under a smooth loss LLA takes too many steps to check all the columns after each, so it runs
    # inside the sets. Only a smooth loss is screened: a kinked one's subgradient moves too far.
    smooth: bool
    all_columns: bool = False  # whether the whole problem is solved if the sets do not suffice
    kinks: int = 0  # how many the simplex method lists
    patience: int = 0  # how many of its attempts after the first may fail to halve the gap
    by_blocks: bool = False  # whether it pivots on blocks of tied residuals, and lists no kinks
    merges_ties: bool = False  # whether rows that it cannot tell apart count as one
    inexact_lla: bool = False  # whether LLA's first steps are taken on a quadratic model


def keeps_gram(n: int, p: int) -> bool:
    """Whether a whole design keeps its Gram matrix, as it does if that is no larger, or small.

    A working set is gathered too often to pay for one of more than `SMALL_GRAM` columns.
    """
    return p <= max(n, SMALL_GRAM)


def scope_of_set(whole: Scope, smooth: bool, is_last: bool) -> Scope:
    """The fallback doubles what a set compiles, so a smooth loss has it only in the last set."""
    spared = whole < Scope.WHOLE or (smooth and not is_last)
    return Scope.USUAL if spared else Scope.WHOLE


def multiplies_sparse(design: SparseDesign) -> bool:
    """A stored entry costs about as much as eight of a dense product."""
    return 8 * len(design.values) < design.shape[0] * design.shape[1]


def solves_by_rows(n: int, p: int) -> bool:
    """Whether a Newton or ADMM system with no operator term is cheaper as n x n, by Woodbury."""
    return p > 2 * n


def needs_fallback(traits: Trait, y: AnyArray, is_path: bool) -> bool:
    """Whether to compile the whole plan at once, because the simplex method is likely to stall.

    If `y` takes few values, ties fill its list of kinks at one lam or another. On the pairs of many
    rows it often stalls too, and running such a path twice costs more than compiling.
    """
    if Trait.PIECEWISE_LINEAR not in traits or not getattr(y, "is_fully_addressable", True):
        return False
    if is_path and Trait.PAIRWISE in traits and len(y) >= 10 * TALL:
        return True
    sample = np.asarray(y)[:1000]
    return len(np.unique(sample)) <= min(FEW_VALUES, np.count_nonzero(sample) / 4)


def plan(
    n: int,
    p: int,
    traits: Trait,
    structure: Structure,
    kinks: int,
    gram: bool,
    ranks: bool = False,
    ill_conditioned: bool = False,
    scope: Scope = Scope.WHOLE,
) -> Plan:
    """The plan for an n x p design and a loss with these traits and this many kinks.

    `p` counts the intercept's column, if the loss fits one. `ranks` says that the loss's
    subgradient depends on the ranks of the residuals alone, and that no ridge acts together with a
    lasso. The first route that applies wins.
    """
    smooth = Trait.GRADIENT in traits
    kinked = Trait.PIECEWISE_LINEAR in traits
    operators = structure & Structure.OPERATORS
    elastic_net = structure in Structure.RIDGE  # `in` tests for a subset, and a lasso has no flags
    # The order of Newton's system: under a separable penalty it can be solved as n x n.
    order = min(n, p) if structure in Structure.RIDGE | Structure.BOUNDS else p
    # With nearly as many columns as rows, residuals tie in blocks that no list of pairs can hold,
    # and a quadratic model says little.
    narrow = p <= min(SMALL_GRAM, n // 2) or (gram and p <= min(PAIRWISE_COLUMNS, n // 4))
    tall = n >= TALL and p <= SMALL_GRAM
    listed = _kinks_to_list(n, p, kinks)
    # A prox cannot be written as a tableau. A partial list is chosen by quasi-Newton steps, and
    # those need the Gram matrix.
    pivots = Structure.PROX not in structure and (listed == kinks or gram)
    # On a long trend's nearly dependent columns, every other algorithm stalls.
    pivots &= narrow if Trait.PAIRWISE in traits else p <= SIMPLEX_COLUMNS or ill_conditioned

    # Newton's steps square the condition number, and on a long trend of order 3 never converge.
    by_blocks = kinked and ranks and elastic_net and not narrow
    by_blocks &= n <= BLOCK_ROWS or (ill_conditioned and n <= 2 * p)

    routes = [
        (by_blocks, Algorithm.SIMPLEX),  # on blocks of tied residuals
        (kinked and Trait.KINKS in traits and pivots, Algorithm.SIMPLEX),  # on the nearest kinks
        (kinked and Structure.PROX not in structure and narrow, Algorithm.QUASI_NEWTON),
        (
            smooth and structure in Structure.RIDGE | Structure.GROUPS and gram,
            Algorithm.QUASI_NEWTON,
        ),
        (smooth and not operators, Algorithm.PROXIMAL_GRADIENT),
        (Trait.PROX in traits and order > SMALL_GRAM, Algorithm.ADMM),
    ]
    algorithms = [algorithm for applies, algorithm in routes if applies][:1]
    if by_blocks and Structure.RIDGE in structure:
        algorithms.append(Algorithm.ADMM)  # for a ridge, which has no vertex
    usual = len(algorithms)
    if algorithms == [Algorithm.SIMPLEX] and Trait.PROX in traits and narrow and listed < kinks:
        # From the smoothed minimum, pivots reach the vertex, unless ties outnumber their list.
        algorithms += [Algorithm.SMOOTHED_NEWTON, Algorithm.SIMPLEX, Algorithm.SMOOTHED_NEWTON]
    algorithms.append(Algorithm.AUGMENTED_LAGRANGIAN)

    sets = _working_sets(n, p, structure, by_blocks)
    all_columns = True
    if scope < Scope.WHOLE and (algorithms[0] is Algorithm.SIMPLEX or (smooth and not operators)):
        # These usually close the gap alone. Any other first algorithm only comes close.
        algorithms = algorithms[:usual]
    if scope is Scope.FIRST_SET and sets and Structure.RIDGE not in structure:
        all_columns = False  # but under a ridge the support may be every column
        sets = sets[:1]
    elif scope is Scope.USUAL and sets and sets[-1] > n and structure in Structure.BOUNDS:
        all_columns = False  # a lasso's support has at most n columns, so the last set holds it

    return Plan(
        algorithms=tuple(algorithms),
        working_sets=sets,
        smooth=smooth,
        all_columns=all_columns,
        kinks=listed,
        # On few rows an attempt is cheap, and a fallback is dear to compile.
        patience=0 if tall else 3,
        by_blocks=by_blocks,
        merges_ties=tall,
        inexact_lla=kinked and tall and not operators,
    )


def sparse_plan(n: int, p: int, traits: Trait, scope: Scope) -> Plan:
    """A sparse design is solved only on working sets, which are dense and must fit in memory."""
    most = max(int(min(p, MAX_ORDER, SPARSE_BYTES / dense_bytes((n,)))), SPARSE_SETS[0])
    # A set that is nearly as large as the last, or far larger than n, is not worth compiling.
    sizes = *(size for size in SPARSE_SETS if 1.5 * size <= min(most, 4 * n)), most
    usual = sum(size <= SPARSE_ACTIVE for size in sizes)
    compiled = {Scope.FIRST_SET: 1, Scope.USUAL: usual}.get(scope)
    return Plan((), sizes[:compiled], Trait.GRADIENT in traits)


def _kinks_to_list(n: int, p: int, kinks: int) -> int:
    """How many kinks the simplex method keeps.

    It takes about p pivots on a tableau of p x kinks, while each attempt sorts the rows at a cost
    of about 50 n. So `50 * n / p**2` kinks cost no more than that sort, and spare many attempts
    when ties fill the list: a real table of 28,000 rows goes four times as fast as with n / 100.
    """
    affordable = min(n // max(8, p**2 // 50), MOST_KINKS)
    listed = max(KINKS_PER_COLUMN * (p + 1), affordable)
    return kinks if kinks <= max(FEW_KINKS, listed) else listed


def _working_sets(n: int, p: int, structure: Structure, by_blocks: bool) -> tuple[int, ...]:
    """The sizes of the sets. One that holds over a third of the columns saves too little."""
    if by_blocks:
        options = (WORKING_SETS[0], n > FEW_ROWS), (2 * n, n * p > PRICED_ENTRIES)
        return tuple(size for size, wanted in options if wanted and size <= p / 3)
    # Past 2n columns, the n x n algebra on all of them is about as cheap as a set.
    sizes = [size for size in WORKING_SETS if size <= min(p / 3, max(2 * n, WORKING_SETS[0]))]
    # A lasso's support has at most n columns, so a set of somewhat more is never outgrown.
    if sizes and 1.5 * sizes[-1] <= (ample := 6 * n // 5) <= p / 3:
        sizes.append(ample)
    if structure in Structure.RIDGE | Structure.BOUNDS:
        return tuple(sizes)
    # A solver of groups is slow to compile, so it gets one set, and only on a wide design.
    return tuple(sizes[:2][-1:]) if p > n and not structure & Structure.OPERATORS else ()
